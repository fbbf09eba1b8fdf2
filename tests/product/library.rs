//! The embedding API under awkward callbacks and races.

use crate::support::{WAIT_LIMIT, wait_until};
use kvnode::{FailureDetector, Settings, Tags, Worker};
use nix::sys::resource::{Resource, setrlimit};
use std::sync::{Arc, OnceLock, Weak, mpsc};
use std::time::Duration;

fn settings(timeout_ms: u64) -> Settings {
    Settings::new(Duration::from_millis(1), Duration::from_millis(timeout_ms))
        .check_interval(Duration::from_millis(1))
}

#[test]
fn a_callback_may_panic_call_back_or_hang_while_detection_goes_on() {
    let (own, (sender, seen), (_release, held)) = (
        Arc::new(OnceLock::<Weak<FailureDetector>>::new()),
        mpsc::channel(),
        mpsc::channel::<()>(),
    );
    let handle = own.clone();
    let on_failure = move |failure: kvnode::Failure| match failure.worker_id.as_str() {
        "panics" => panic!("on purpose"),
        "calls back" => {
            sender.send(handle.get().unwrap().upgrade().unwrap().remove_worker("absent")).unwrap()
        }
        _ => drop(held.recv()),
    };
    let detector = Arc::new(FailureDetector::new(settings(10), on_failure).unwrap());
    own.set(Arc::downgrade(&detector)).unwrap();
    detector.start().and_then(|()| detector.start()).unwrap();
    for id in ["panics", "calls back", "hangs", "later"] {
        detector.ping(id).unwrap();
        wait_until(id, || detector.worker_count() == 0);
    }
    assert_eq!(seen.recv_timeout(WAIT_LIMIT), Ok(false));
    detector.stop();
    assert!(!detector.is_running());
}

#[test]
#[ignore = "it caps the memory of the whole process; `just overload` runs it"]
fn overload_failures_behind_a_hung_callback_are_kept_up_to_a_million() {
    const CAP_BYTES: u64 = 600 << 20;
    setrlimit(Resource::RLIMIT_DATA, CAP_BYTES, CAP_BYTES).unwrap();
    let (release, held) = mpsc::channel::<()>();
    let (sender, delivered) = mpsc::sync_channel(0);
    let on_failure = move |failure: kvnode::Failure| {
        let _ = held.recv();
        sender.send(failure.worker_id).unwrap();
    };
    let detector = FailureDetector::new(settings(10), on_failure).unwrap();
    detector.start().unwrap();
    for batch in 0..60 {
        (0..50_000).for_each(|n| detector.ping(&format!("{batch:0200}{n}")).unwrap());
        wait_until("their deaths", || detector.worker_count() == 0);
    }
    drop(release);
    // One more was in the callback already.
    assert_eq!(delivered.iter().take(1_000_001).count(), 1_000_001);
    detector.ping("last").unwrap();
    assert_eq!(delivered.recv_timeout(WAIT_LIMIT).unwrap(), "last");
}

#[test]
fn a_ping_that_races_an_expiry_is_never_lost() {
    let (sender, failures) = mpsc::channel();
    let detector =
        FailureDetector::new(settings(2), move |failure| drop(sender.send(failure))).unwrap();
    detector.start().unwrap();
    for round in 0..300 {
        let before = std::time::Instant::now();
        detector.ping("w").unwrap();
        // It may be gone again only if a whole timeout has passed since this ping.
        assert!(
            detector.time_since_last_heartbeat("w").is_some()
                || before.elapsed() >= Duration::from_millis(2)
        );
        std::thread::sleep(Duration::from_micros(1700 + 5 * round));
    }
    assert_eq!(failures.recv_timeout(WAIT_LIMIT).unwrap().worker_id, "w");
}

#[test]
fn a_stopped_detector_declares_nothing_until_it_is_started_again() {
    let (sender, failures) = mpsc::channel();
    let detector =
        FailureDetector::new(settings(5), move |failure| drop(sender.send(failure))).unwrap();
    detector.start().unwrap();
    detector.stop();
    detector.ping("w").unwrap();
    wait_until("a long silence", || {
        detector.time_since_last_heartbeat("w").unwrap() > Duration::from_millis(50)
    });
    detector.start().unwrap();
    assert_eq!(failures.recv_timeout(WAIT_LIMIT).unwrap().cause, kvnode::Cause::Silent);
}

#[test]
fn a_worker_pairs_with_a_detector_and_only_a_panic_is_a_failure() {
    let (sender, failures) = mpsc::channel();
    let detector = FailureDetector::new(settings(1500), move |lost| _ = sender.send(lost)).unwrap();
    let leader = detector.listen("127.0.0.1:0").unwrap().to_string();
    detector.start().unwrap();
    let start = |id: &str| {
        let tags = Tags::new([("name", id)]).unwrap();
        Worker::start(id, &leader, tags, settings(1500), |_| ())
    };
    assert!(start("").is_err());
    let [polite, doomed] = ["polite", "doomed"].map(|id| start(id).unwrap());
    polite.set_tags(Tags::default());
    wait_until("both, in order", || {
        let listed = detector.workers().into_iter().map(|w| format!("{} {}", w.worker_id, w.tags));
        listed.eq(["doomed name=doomed", "polite "])
    });
    assert!(!polite.is_leader_dead());
    drop(polite);
    let panicking = std::thread::spawn(move || panic!("the work of {doomed:?} failed"));
    assert!(panicking.join().is_err());
    let failure = failures.recv_timeout(WAIT_LIMIT).unwrap();
    assert_eq!((&*failure.worker_id, failure.tags.get("name")), ("doomed", Some("doomed")));
    assert!(detector.workers().is_empty());
}
