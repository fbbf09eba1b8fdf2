//! `Member`, as a library.

use crate::support::{Dir, WAIT_LIMIT, listener, wait_until};
use kvnode::{Member, MemberConfig, StoreError, Tags, WatchError, WriteOptions};
use std::io::ErrorKind;
use std::time::Duration;

fn start(dir: &Dir, id: &str, adjust: impl FnOnce(MemberConfig) -> MemberConfig) -> Member {
    Member::start(adjust(MemberConfig::new(dir.path(id), "127.0.0.1:0").id(id))).unwrap()
}

#[test]
fn a_program_follows_members_and_keys_writes_on_conditions_and_retires() {
    let dir = Dir::new();
    let tags = |role| Tags::new([("role", role)]).unwrap();
    let a = start(&dir, "a", |config| config);
    let (mut events, mut changes) = (a.events(), a.watch("k/"));
    assert_eq!(changes.recv_timeout(Duration::ZERO), Err(WatchError::TimedOut));
    let b = start(&dir, "b", |config| config.peers([a.local_addr()]).tags(tags("web")));
    b.wait_until_ready(WAIT_LIMIT).unwrap();
    let mut expect = |name: &str, role: &'static str| {
        let next = std::iter::repeat_with(|| events.recv_timeout(Duration::MAX).unwrap())
            .find(|next| !["member_suspected", "member_alive"].contains(&next.event));
        assert_eq!(next.map(|next| (next.event, next.member.tags)), Some((name, tags(role))));
    };
    expect("member_joined", "web");
    b.set_tags(tags("db")).unwrap();
    expect("member_tags_changed", "db");

    let absent = || WriteOptions::new().if_absent();
    let home = b.info().node_key.unwrap();
    let first = a.set_with("k/1", "1", absent().lease(home)).unwrap();
    assert_eq!(a.leaseholder("k/1"), Ok(Some(home)));
    assert_eq!(b.set_with("k/1", "2", absent()), Err(StoreError::ConditionFailed));
    assert_eq!(a.delete_with("k/1", WriteOptions::new().if_match(&first)), Ok(true));
    a.set("other", "0").and(a.set("k/2", "2")).unwrap();
    assert_eq!(a.delete_prefix("k/"), Ok(1));
    let seen = [(); 4].map(|()| changes.recv_timeout(WAIT_LIMIT).unwrap());
    assert_eq!(seen.each_ref().map(|change| &*change.key), ["k/1", "k/1", "k/2", "k/2"]);
    assert_eq!(seen.each_ref().map(|it| it.value.as_deref()), [Some("1"), None, Some("2"), None]);
    assert_eq!((&seen[0].revision, seen[1].deleted), (&first, true));

    assert_eq!(a.retire("b").unwrap_err().kind(), ErrorKind::InvalidInput);
    assert_eq!(a.retire("nobody").unwrap_err().kind(), ErrorKind::NotFound);
    drop(b);
    expect("member_left", "db");
    a.retire("b").unwrap();
    assert_eq!(a.leaseholder("k/1"), Ok(None));
    expect("member_retired", "db");
    drop(changes);
    drop(a);
    assert_eq!(events.recv_timeout(WAIT_LIMIT).err(), Some(WatchError::Stopped));
}

#[test]
fn waiting_in_vain_says_for_what_and_a_reload_takes_new_tokens() {
    let dir = Dir::new();
    let (_silent, address) = listener();
    let lonely = start(&dir, "lonely", |config| config.peers([address]));
    let error = lonely.wait_until_ready(Duration::from_millis(20)).unwrap_err();
    assert!(error.kind() == ErrorKind::TimedOut && error.to_string().contains("not in a cluster"));

    dir.write("cluster", "first");
    dir.write("client", "client");
    let a = start(&dir, "a", |config| config.token_files(dir.path("cluster"), dir.path("client")));
    let b = start(&dir, "b", |config| config.peers([a.local_addr()]).tokens("second", "client"));
    wait_until("the refusal", || b.why_not_ready().unwrap().contains("token is wrong"));
    dir.write("cluster", "client");
    assert!(a.reload().unwrap_err().to_string().contains("must differ"));
    dir.write("cluster", "second");
    a.reload().unwrap();
    b.wait_until_ready(WAIT_LIMIT).unwrap();
}
