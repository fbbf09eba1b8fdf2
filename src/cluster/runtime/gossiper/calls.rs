//! The membership's outgoing calls. Each has its own thread, so a hung peer delays nothing.

use super::handle::MembershipHandle;
use super::resolver::SeedResolver;
use crate::runtime::net::transport::{CallError, Transport};
use crate::runtime::reporter::Reporter;
use kvnode_protocol::envelope::PeerBody;
use kvnode_protocol::membership::MembershipMessage;
use kvnode_values::address::Address;
use std::sync::Arc;
use std::time::{Duration, Instant};

const CALL_TIMEOUT: Duration = Duration::from_secs(2);
/// Stops a faulty peer from keeping a conversation going for ever.
const MAX_CALLS_IN_CONVERSATION: usize = 3;

/// Sends the membership's messages, and feeds the replies back to it.
#[derive(Clone)]
pub(crate) struct GossipCalls {
    membership: MembershipHandle,
    transport: Arc<Transport>,
    reporter: Reporter,
    resolver: SeedResolver,
}

impl GossipCalls {
    pub(crate) fn new(
        membership: MembershipHandle,
        transport: Arc<Transport>,
        reporter: Reporter,
    ) -> Self {
        Self { resolver: SeedResolver::new(membership.clone()), membership, transport, reporter }
    }

    pub(crate) fn look_up(&self, name: Address) {
        self.resolver.look_up(name);
    }

    /// Sends `opening`, and then whatever the membership says to each reply. False if this node lacks
    /// the means.
    pub(crate) fn converse(&self, address: &Address, opening: MembershipMessage) -> bool {
        let calls = self.clone();
        let conversation = move |address: &Address| {
            let mut message = opening;
            for _ in 0..MAX_CALLS_IN_CONVERSATION {
                let Some(next) = calls.exchange(address, message) else { return };
                message = next;
            }
        };
        self.transport.spawn_peer_call(address.clone(), conversation)
            || self.transport.threads.is_full_for(address)
    }

    /// One call. Returns the membership's answer to the reply.
    fn exchange(&self, address: &Address, message: MembershipMessage) -> Option<MembershipMessage> {
        let is_probe = matches!(message, MembershipMessage::Probe { .. });
        let envelope = self.membership.view_reader().envelope(None, PeerBody::Membership(message));
        let started = Instant::now();
        let mut outcome = self.transport.call(address, &envelope, CALL_TIMEOUT);
        // A crash resets a kept connection, and only a new one is refused.
        if is_probe
            && matches!(outcome, Err(CallError::NoAnswer(_)))
            && started.elapsed() < CALL_TIMEOUT
        {
            outcome = self.transport.call(address, &envelope, CALL_TIMEOUT);
        }
        let called = address.clone();
        match outcome {
            Ok(answer) => {
                let Some(PeerBody::Membership(reply)) = answer.body else { return None };
                return self.membership.receive(answer.from, Some(called), reply);
            }
            Err(CallError::Refused(why) | CallError::Untrusted(why)) => {
                self.reporter.peer_refused(|| format!("a call to {called} was refused: {why}"));
                self.membership.ask(move |membership, _| membership.refused(&called, why));
            }
            Err(error @ (CallError::NotSent(_) | CallError::Closed(_))) => {
                let is_closed = matches!(error, CallError::Closed(_));
                self.membership.ask(move |it, now| it.unreachable(now, &called, is_closed));
            }
            Err(CallError::NoAnswer(_)) => {}
        }
        None
    }

    /// Guests get no token: anyone who can post a list can name an address. A list goes in the clear,
    /// so a member with TLS sends none.
    pub(crate) fn send_list(&self, guest: Address) {
        if self.transport.keyring().current().tls.is_some() {
            return;
        }
        let list = self.membership.view().list(false).to_string();
        self.transport.threads.spawn(guest, move |guest| {
            // With no timeout on the lookup, which would cost another thread.
            let config =
                ureq::post(format!("http://{guest}/members")).config().proxy(None).max_redirects(0);
            let limit = Some(CALL_TIMEOUT);
            let config =
                config.timeout_connect(limit).timeout_send_body(limit).timeout_recv_response(limit);
            let _ = config.build().content_type("application/json").send(list);
        });
    }

    pub(crate) fn close_idle_connections(&self) {
        self.transport.close_idle();
    }
}
