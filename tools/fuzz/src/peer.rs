//! Whatever a peer says, a member goes on with counters that its other peers still take.

use kvnode_protocol::envelope::PeerBody;
use kvnode_protocol::membership::{self, Membership, SavedMembership};
use kvnode_protocol::replication::{
    self, Replica, ReplicaContext, ReplicaState, WriteOutcome, WriteRequest,
};
use kvnode_protocol::uid::Uid;
use kvnode_simulation::Memory;
use kvnode_support::os::clock::{MS, SECOND, Stamp};

const ME: Uid = Uid(0xa);
const PEER: Uid = Uid(0xb);
const CLUSTER: Uid = Uid(0xc);

/// A founder's two protocols, on a disk in memory.
struct FuzzedMember {
    now: Stamp,
    membership: Membership,
    replica: Replica,
    disk: Memory,
    /// The number of its last call, which an answer must carry.
    call: u64,
}

impl FuzzedMember {
    fn new() -> Self {
        let config = membership::MembershipConfig {
            id: "me".into(),
            address: "me:1".parse().unwrap(),
            seeds: vec![],
            bootstrap_expect: 1,
            interval: SECOND,
            interval_spread: 0,
            fanout: 2,
            suspect_beats: 5,
            dead_beats: 10,
            watchers: Some(SECOND),
            cluster_name: None,
            crash_evidence: true,
            ephemeral: false,
            gossip: membership::GossipLevel::Sliced,
            tags: Default::default(),
        };
        let store = replication::ReplicaConfig {
            sync_interval: 0,
            catch_up_interval: 0,
            page_updates: 3,
            page_pause: 0,
            update_pause: 0,
            tombstone_grace: 0,
            bootstrap_max_age_ms: None,
        };
        let now = Stamp { mono: SECOND, wall_ms: 1_700_000_000_000 };
        let saved = SavedMembership {
            uid: ME,
            cluster: Some(CLUSTER),
            founder: true,
            key: 1,
            ..Default::default()
        };
        let membership = Membership::new(config, saved, now, 1);
        let replica = Replica::new(store, ReplicaState::new(ME), 1);
        Self { now, membership, replica, disk: Memory::default(), call: 0 }
    }

    fn transact<T>(&mut self, work: impl FnOnce(&mut Replica, &mut ReplicaContext) -> T) -> T {
        let view = self.membership.view(self.now);
        let context = &mut ReplicaContext { now: self.now, view: &view, disk: &mut self.disk };
        let result = work(&mut self.replica, context);
        for output in self.replica.finish(context).unwrap() {
            if let replication::ReplicaOutput::Send(_, message) = output {
                self.call = message.call();
            }
        }
        result
    }

    fn tick(&mut self) {
        self.now = Stamp { mono: self.now.mono + 100 * MS, wall_ms: self.now.wall_ms + 100 };
        self.membership.tick(self.now, &|_| None);
        self.membership.take_outputs();
        self.transact(|replica, context| replica.tick(context).unwrap());
    }

    /// One character stands for each long word that a fuzzer would never guess.
    fn receive(&mut self, line: &str) {
        let mut line = line.replace('#', &self.call.to_string());
        for (mark, uid) in [('@', ME), ('$', PEER), ('%', CLUSTER)] {
            line = line.replace(mark, &format!("\"{uid}\""));
        }
        let cluster = Some(CLUSTER).filter(|_| !line.starts_with(' '));
        match serde_json::from_str(&line) {
            Ok(PeerBody::Membership(message)) => {
                let from = membership::SenderId { uid: PEER, cluster, name: None };
                self.membership.receive(self.now, from, None, message);
            }
            Ok(PeerBody::Data(message)) => {
                self.transact(|replica, context| replica.receive(context, PEER, message).unwrap());
            }
            Ok(PeerBody::Write(request)) if (1..=1024).contains(&request.key.len()) => {
                self.transact(|replica, context| replica.write(context, request).unwrap());
            }
            _ => {}
        }
    }
}

/// An envelope's body on each line.
pub fn envelopes(input: &[u8]) {
    let mut member = FuzzedMember::new();
    for line in String::from_utf8_lossy(input).lines().take(20) {
        member.tick();
        member.receive(line);
    }
    for _ in 0..11 {
        member.tick();
    }
    let view = member.membership.view(member.now);
    let own =
        view.list(true).as_array().unwrap().iter().find(|m| m["uid"] == ME.to_string()).cloned();
    for counter in ["generation", "last_heartbeat"] {
        assert!(own.as_ref().unwrap()[counter].as_u64().unwrap() < 1 << 53, "{counter}");
    }
    let put = WriteRequest::plain("k", Some("0"));
    if let WriteOutcome::Written(written) =
        member.transact(|replica, context| replica.write(context, put).unwrap())
    {
        assert!(
            written.updates.iter().all(|update| update.is_sound(member.now.wall_ms + 100)),
            "{written:?}"
        );
        let current = replication::rows::current(&member.disk, false, "k").unwrap();
        assert_eq!(current.as_ref(), Some(&written.updates[0].version));
    }
}
