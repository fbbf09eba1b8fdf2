//! `/tags`: this member's own.

use super::members::refusal;
use super::response::{Response, RouteResult, bad_request, object};
use crate::runtime::operator::Operator;
use kvnode_values::tags::{Tags, check_name};
use std::collections::BTreeMap;

/// The routes that give and change this member's tags.
pub(crate) struct TagRoutes(pub Operator);

impl TagRoutes {
    pub(super) fn get(&self) -> Response {
        let view = self.0.membership.view();
        Response::json(200, &view.member(view.me).map(|own| &own.tags))
    }

    pub(super) fn replace(&self, body: &[u8]) -> RouteResult {
        let tags: Tags = object(body)?;
        let answer = Response::json(200, &tags);
        self.0
            .ask_about_self(move |membership, now| membership.set_tags(now, tags))
            .map(|()| answer)
            .map_err(refusal)
    }

    /// A tag that is `null` is removed.
    pub(super) fn patch(&self, body: &[u8]) -> RouteResult {
        let changes: BTreeMap<String, Option<String>> = object(body)?;
        changes.keys().try_for_each(|name| check_name(name)).map_err(bad_request)?;
        // Merged on the gossiper's thread, so that two patches cannot undo each other.
        let merged = self
            .0
            .ask_about_self(move |membership, now| {
                let held = membership.own_tags();
                let kept = held.iter().filter(|(name, _)| !changes.contains_key(*name));
                let set =
                    changes.iter().filter_map(|(name, value)| Some((&**name, value.as_deref()?)));
                let merged = Tags::new(kept.chain(set));
                merged.iter().try_for_each(|tags| membership.set_tags(now, tags.clone()))?;
                Ok(merged)
            })
            .map_err(refusal)?;
        Ok(Response::json(200, &merged.map_err(bad_request)?))
    }
}
