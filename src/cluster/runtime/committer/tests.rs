//! What callers are told when the disk hangs or fails.

use super::*;
use crate::runtime::storage::tests::faulty::FaultyVolume;
use crate::runtime::storage::tests::new_disk;
use crate::runtime::view::ViewPublisher;
use kvnode_detector::eventlog::Discard;
use kvnode_detector::secure::credentials::Keyring;
use kvnode_protocol::membership::View;
use kvnode_protocol::replication::{WriteOutcome, WriteRequest, rows};
use kvnode_protocol::uid::Uid;
use std::sync::Barrier;
use std::time::Instant;

/// A founder's committer, running on a faulty volume.
struct Running {
    store: StoreHandle,
    volume: FaultyVolume,
}

impl Running {
    fn new(patience: Patience) -> Self {
        let me = Uid(1);
        let (disk, volume) = new_disk(&ReplicaState::new(me));
        let view = View {
            me,
            cluster: Some(Uid(2)),
            founder: true,
            joined_ms: 1,
            waiting: None,
            filling: false,
            members: Vec::new(),
            peers: Vec::new(),
            running: true,
            ..Default::default()
        };
        let config = ReplicaConfig {
            sync_interval: SECOND,
            catch_up_interval: SECOND,
            page_updates: 1,
            page_pause: 0,
            update_pause: 0,
            tombstone_grace: 3600 * SECOND,
            bootstrap_max_age_ms: None,
        };
        let committer = Committer::new(CommitterParts {
            config,
            disk,
            patience,
            view: ViewPublisher::new(view).reader(),
            transport: Transport::new(Keyring::load(Default::default(), None).unwrap()),
            reporter: Reporter::new(Arc::new(Discard), false),
        });
        let committer = committer.unwrap();
        let running = Self { store: committer.handle(), volume };
        std::thread::spawn(move || committer.run());
        wait_until(|| running.put("before").is_ok());
        running
    }

    fn put(&self, key: &str) -> Result<WriteOutcome, StoreError> {
        let value = Some("1".into());
        let request = WriteRequest {
            key: key.into(),
            value,
            lease_to: None,
            forwarded: None,
            condition: None,
        };
        self.store.commit(1, move |replica, context| replica.write(context, request))
    }

    fn has(&self, key: &str) -> bool {
        self.store.get(key).unwrap().is_some()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.store.stop();
    }
}

#[track_caller]
fn wait_until(mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < Duration::from_secs(60), "waited in vain");
        std::thread::sleep(Duration::from_millis(5));
    }
}

#[test]
fn a_hung_disk_gives_errors_that_are_true_and_reads_go_on() {
    let patience = Patience { hung_after: 2 * SECOND, write_timeout: Duration::from_millis(500) };
    let running = Running::new(patience);
    let release = Arc::new(Barrier::new(2));
    let (volume, hung) = (running.volume.clone(), release.clone());
    // Armed from inside the transaction, so that it is this write that hangs.
    let stuck = running.store.commit(0, move |_, context| {
        let mut state = volume.state();
        state.hang_in = Some(0);
        state.hang = Some(Arc::new(move || _ = hung.wait()));
        context.disk.put(b"z", b"")
    });
    assert!(matches!(stuck, Err(StoreError::OutcomeUnknown(_))), "{stuck:?}");
    let queued = running.put("queued");
    assert!(matches!(&queued, Err(StoreError::Unavailable(why)) if why.starts_with("not written")));

    wait_until(|| running.store.disk_trouble().is_some());
    assert!(running.store.disk_wait().so_far() >= patience.hung_after);
    let late = running.put("late").unwrap_err().to_string();
    assert!(late.starts_with("not written: the store has been waiting for its disk"), "{late}");
    assert!(running.has("before"));

    release.wait();
    wait_until(|| running.put("after").is_ok() && running.store.disk_trouble().is_none());
    assert!(!running.has("queued") && !running.has("late"));
}

#[test]
fn behind_a_stuck_commit_4096_writes_wait_and_the_next_is_refused() {
    let never = Patience { hung_after: 3600 * SECOND, write_timeout: Duration::from_secs(3600) };
    let running = Running::new(never);
    let (entered, release) = (Arc::new(Barrier::new(2)), Arc::new(Barrier::new(2)));
    let inside = [entered.clone(), release.clone()];
    let stuck = running.store.enqueue(0, move |_, _| Ok(inside.map(|barrier| _ = barrier.wait())));
    entered.wait();
    let waiting: Vec<_> =
        (0..5000).map_while(|_| running.store.enqueue(0, |_, _| Ok(())).ok()).collect();
    assert_eq!(waiting.len(), 4096);
    let refused = running.put("refused");
    assert!(matches!(&refused, Err(StoreError::Unavailable(why)) if why.contains("too many")));

    release.wait();
    assert!(stuck.unwrap().wait(never.write_timeout).is_ok());
    assert!(waiting.into_iter().all(|receipt| receipt.wait(never.write_timeout).is_ok()));
    assert!(running.put("after").is_ok() && !running.has("refused"));
}

#[test]
fn a_failing_disk_is_reported_until_it_heals_and_its_failed_write_is_undone() {
    let running = Running::new(Patience::default());
    let volume = running.volume.clone();
    let failed = running.store.commit(1, move |replica, context| {
        volume.state().sync_failures = 1.0;
        let value = Some("1".into());
        let request = WriteRequest {
            key: "failed".into(),
            value,
            lease_to: None,
            forwarded: None,
            condition: None,
        };
        replica.write(context, request)
    });
    assert!(matches!(failed, Err(StoreError::OutcomeUnknown(_))), "{failed:?}");
    let refused = running.put("refused").unwrap_err();
    assert!(matches!(&refused, StoreError::Storage(why) if why.contains("Input/output error")));
    wait_until(|| running.store.disk_trouble().is_some());
    assert!(running.has("before") && running.store.disk_status().failures > 0);

    running.volume.state().sync_failures = 0.0;
    wait_until(|| running.put("after").is_ok() && running.store.disk_trouble().is_none());
    assert!(running.has("before") && !running.has("failed") && !running.has("refused"));
}

#[test]
fn commits_that_keep_failing_are_reported_though_the_file_reopens() {
    let running = Running::new(Patience::default());
    let fail = || {
        let failed = running.store.commit(0, |_, _| Err::<(), _>(io::Error::other("bad page")));
        assert!(failed.is_err());
    };
    wait_until(|| {
        fail();
        // Only a file that is open again takes this.
        wait_until(|| running.store.commit(0, |_, _| Ok(())).is_ok());
        running.store.disk_trouble().is_some_and(|why| why.contains("bad page"))
    });
    wait_until(|| running.put("after").is_ok() && running.store.disk_trouble().is_none());
}

#[test]
fn a_disk_that_fills_up_costs_deleted_keys_their_older_versions_and_live_keys_nothing() {
    let running = Running::new(Patience::default());
    let keys: Vec<_> = (0..40).map(|number| format!("deleted{number}")).collect();
    for key in &keys {
        running.put(key).unwrap();
        let request = WriteRequest {
            key: key.as_str().into(),
            value: None,
            lease_to: None,
            forwarded: None,
            condition: None,
        };
        running.store.commit(0, move |replica, context| replica.write(context, request)).unwrap();
    }
    running.put("before").unwrap();
    let versions =
        |key: &str| running.store.read(|disk| rows::versions(disk, false, key)).unwrap().len();
    assert!(keys.iter().all(|key| versions(key) == 2));

    running.volume.state().capacity = 8 << 20;
    wait_until(|| keys.iter().all(|key| versions(key) == 1));
    assert!(versions("before") == 2 && !running.has("deleted0"));
    assert_eq!(running.store.gauges().tombstones, 40);
}
