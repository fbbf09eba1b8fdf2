//! Entity tags, and the two headers that make a request depend on one.

use super::request::HttpRequest;
use super::response::{RouteResult, bad_request};
use kvnode_protocol::replication::{Condition, Revisions};
use kvnode_protocol::uid::Uid;

pub(super) const IF_MATCH: &str = "If-Match";
pub(super) const IF_NONE_MATCH: &str = "If-None-Match";
const MAX_TAGS: usize = 64;

pub(super) fn of(uuid: Uid) -> String {
    format!("\"{}\"", uuid.hyphenated())
}

/// `None` for a request that has neither header.
pub(super) fn condition(request: &HttpRequest) -> RouteResult<Option<Condition>> {
    let read = |header: &str| {
        let lines =
            request.option_headers.iter().filter(|field| field.name.eq_ignore_ascii_case(header));
        let values: Vec<_> = lines.map(|field| field.value.as_str()).collect();
        let parsed =
            (!values.is_empty()).then(|| parse(&values.join(","), header == IF_NONE_MATCH));
        parsed
            .transpose()
            .map_err(|why| bad_request(format!("the header {header} {why}; nothing was done")))
    };
    let condition = Condition { if_match: read(IF_MATCH)?, if_none_match: read(IF_NONE_MATCH)? };
    Ok(Some(condition).filter(|condition| *condition != Condition::default()))
}

/// Reads `*` or a list of tags. One that no member gave names no revision. HTTP has a weak tag count
/// only in `If-None-Match`. A bare uuid is taken too, since a shell strips the quotes so easily.
pub fn parse(list: &str, weak_counts: bool) -> Result<Revisions, String> {
    const SHAPE: &str = "must be * or a list of quoted ETags, as a read gave them";
    if list.trim() == "*" {
        return Ok(Revisions::Any);
    }
    let mut uuids = Vec::new();
    let mut count = 0;
    let mut rest = list.trim_start_matches([' ', '\t', ',']);
    while !rest.is_empty() {
        let strong = rest.strip_prefix("W/").unwrap_or(rest);
        let (uuid, after) = match strong.strip_prefix('"') {
            Some(quoted) => {
                let (tag, after) = quoted.split_once('"').ok_or(SHAPE)?;
                (Uid::from_hyphenated(tag), after)
            }
            None => {
                let (word, after) =
                    strong.split_at(strong.find([' ', '\t', ',']).unwrap_or(strong.len()));
                (Some(Uid::from_hyphenated(word).ok_or(SHAPE)?), after)
            }
        };
        uuids.extend(uuid.filter(|_| weak_counts || strong.len() == rest.len()));
        count += 1;
        let after = after.trim_start_matches([' ', '\t']);
        if !after.is_empty() && !after.starts_with(',') {
            return Err(SHAPE.into());
        }
        rest = after.trim_start_matches([' ', '\t', ',']);
    }
    match count {
        0 => Err(SHAPE.into()),
        1..=MAX_TAGS => Ok(Revisions::OneOf(uuids)),
        _ => Err(format!("lists more than {MAX_TAGS} ETags")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use kvnode_values::rng::Rng;

    #[test]
    fn a_list_names_exactly_our_tags_however_it_is_spaced() {
        for seed in 0..2000 {
            let mut rng = Rng::new(seed);
            let mut list = String::new();
            let (mut strong, mut all) = (Vec::new(), Vec::new());
            for _ in 0..=rng.index(5) {
                let uuid = Uid::drawn(&mut rng);
                let kind = rng.index(4);
                list +=
                    &[of(uuid), uuid.hyphenated(), format!("W/{}", of(uuid)), "\"a, *\"".into()]
                        [kind];
                list += [",", " , ", ",\t,"][rng.index(3)];
                strong.extend((kind < 2).then_some(uuid));
                all.extend((kind < 3).then_some(uuid));
            }
            assert_eq!(parse(&list, false), Ok(Revisions::OneOf(strong)), "{list}");
            assert_eq!(parse(&list, true), Ok(Revisions::OneOf(all)), "{list}");
        }
    }

    #[test]
    fn what_is_no_list_of_tags_is_refused_and_never_taken_for_no_condition() {
        for bad in ["", " , ", "null", "\"open", "\"a\" \"b\"", "*, \"a\"", "W/", "**"] {
            assert!(parse(bad, true).is_err(), "{bad}");
        }
        assert!(
            parse(&"\"a\",".repeat(64), true).is_ok() && parse(&"\"a\",".repeat(65), true).is_err()
        );
    }
}
