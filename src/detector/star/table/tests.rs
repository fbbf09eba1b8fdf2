//! The table, driven by hand.

use super::*;
use kvnode_support::os::clock::SECOND;
use kvnode_values::millis::ms;
use std::time::Duration;

fn table() -> WorkerTable {
    WorkerTable::new(Settings::new(Duration::from_secs(1), Duration::from_secs(3)), 2)
}

fn at(mono: Nanos) -> Stamp {
    Stamp { mono, wall_ms: mono / MS }
}

fn send(
    table: &mut WorkerTable,
    second: u64,
    ping: WorkerPing,
) -> Result<Vec<WorkerEvent>, Refused> {
    let mut reports = Vec::new();
    table.ping(at(second * SECOND), &ping, None, |_, report| reports.push(report)).map(|_| reports)
}

fn ping(
    table: &mut WorkerTable,
    second: u64,
    id: &str,
    generation: Option<u64>,
) -> Vec<WorkerEvent> {
    let ping = WorkerPing { worker_id: id.into(), generation, ..Default::default() };
    send(table, second, ping).unwrap()
}

fn dead(table: &mut WorkerTable, now: Nanos) -> Vec<String> {
    let mut ids = Vec::new();
    table.expire(at(now), |worker, _| ids.push(worker.id.to_string()));
    ids
}

#[test]
fn only_the_silent_expire_once_and_a_later_ping_registers_afresh() {
    let mut table = table();
    ping(&mut table, 0, "a", None);
    ping(&mut table, 0, "b", None);
    ping(&mut table, 2, "b", None);
    assert!(dead(&mut table, 3 * SECOND - 1).is_empty());
    assert_eq!(dead(&mut table, 3 * SECOND), ["a"]);
    assert!(dead(&mut table, 4 * SECOND).is_empty());
    assert_eq!(ping(&mut table, 4, "a", None), [WorkerEvent::Registered { generation: None }]);
}

#[test]
fn a_new_generation_is_a_restart_and_the_old_one_has_no_more_say() {
    let mut table = table();
    ping(&mut table, 0, "a", Some(5));
    assert_eq!(ping(&mut table, 1, "a", Some(6)), [WorkerEvent::Restarted { from: 5, to: 6 }]);
    assert!(!table.leave(at(0), "a", Some(5), |_, _| {}));
    assert_eq!(ping(&mut table, 3, "a", Some(5)), []);
    assert_eq!(dead(&mut table, 4 * SECOND), ["a"]);
}

fn standing(table: &mut WorkerTable, second: u64, generation: u64) -> Standing {
    let ping =
        WorkerPing { worker_id: "a".into(), generation: Some(generation), ..Default::default() };
    table.ping(at(second * SECOND), &ping, None, |_, _| {}).unwrap()
}

#[test]
fn a_restart_with_the_clock_set_back_is_a_restart() {
    let mut table = table();
    ping(&mut table, 0, "a", Some(9));
    assert_eq!(ping(&mut table, 2, "a", Some(5)), [WorkerEvent::Restarted { from: 9, to: 5 }]);
    assert!(dead(&mut table, 4 * SECOND).is_empty());
}

#[test]
fn of_processes_that_share_an_id_the_last_to_start_stays_and_the_others_are_told() {
    for order in [[1, 2, 3], [3, 2, 1], [2, 3, 1]] {
        let mut table = table();
        let rounds = [0, 1, 2].map(|second| order.map(|it| (it, standing(&mut table, second, it))));
        for (generation, standing) in rounds[2] {
            assert_eq!(matches!(standing, Standing::Superseded { .. }), generation != order[2]);
            assert!(
                generation == order[2] || !table.leave(at(0), "a", Some(generation), |_, _| {})
            );
        }
        assert_eq!(dead(&mut table, 5 * SECOND), ["a"]);
        assert!(matches!(standing(&mut table, 6, order[0]), Standing::Dismissed { .. }));
    }
}

#[test]
fn a_worker_that_was_declared_dead_is_told_in_every_ack_and_its_successor_is_not() {
    let mut table = table();
    assert_eq!(standing(&mut table, 0, 5), Standing::Good);
    dead(&mut table, 3 * SECOND);
    assert_eq!(
        [4, 5].map(|it| standing(&mut table, it, 5)),
        [Standing::Dismissed { at_ms: 3000 }; 2]
    );
    dead(&mut table, 8 * SECOND);
    assert_eq!(standing(&mut table, 9, 5), Standing::Dismissed { at_ms: 8000 });
    assert_eq!(standing(&mut table, 9, 6), Standing::Good);
}

#[test]
fn a_ping_that_a_goodbye_overtook_does_not_register_the_worker_again() {
    let held = |generation| WorkerPing {
        worker_id: "a".into(),
        generation: Some(generation),
        holds_connection: true,
        ..Default::default()
    };
    let mut table = table();
    send(&mut table, 0, held(5)).unwrap();
    assert!(table.leave(at(0), "a", Some(5), |_, _| {}));
    assert_eq!(send(&mut table, 1, held(5)).unwrap(), []);
    assert!(dead(&mut table, 60 * SECOND).is_empty());
    assert_eq!(send(&mut table, 61, held(6)).unwrap().len(), 1, "a new run registers");
    assert!(table.leave(at(0), "a", Some(6), |_, _| {}));
    assert_eq!(ping(&mut table, 1, "a", Some(6)).len(), 1, "so does one that holds no connection");
    assert!(table.leave(at(0), "a", Some(6), |_, _| {}));
    assert_eq!(send(&mut table, 5, held(6)).unwrap().len(), 1, "and one that goes on pinging");
}

#[test]
fn a_worker_that_left_raises_no_alarm() {
    let mut table = table();
    ping(&mut table, 0, "a", Some(5));
    assert!(table.leave(at(0), "a", Some(5), |_, report| assert_eq!(report, WorkerEvent::Left)));
    assert!(dead(&mut table, 60 * SECOND).is_empty());
}

#[test]
fn a_stall_is_forgiven_only_to_those_who_were_silent_through_it() {
    let mut table = table();
    ping(&mut table, 0, "before", None);
    table.expect_check(Some(SECOND));
    ping(&mut table, 11, "after", None);
    assert!(dead(&mut table, 11 * SECOND).is_empty());
    table.expect_check(None);
    assert_eq!(dead(&mut table, 13 * SECOND), ["before"]);
    assert_eq!(dead(&mut table, 14 * SECOND), ["after"]);
}

#[test]
fn a_full_table_refuses_newcomers_only() {
    let mut table = table();
    ping(&mut table, 0, "a", None);
    ping(&mut table, 0, "b", None);
    let newcomer = WorkerPing { worker_id: "c".into(), ..Default::default() };
    assert_eq!(send(&mut table, 0, newcomer), Err(Refused::TableFull));
    assert_eq!(ping(&mut table, 1, "a", None), [WorkerEvent::Heartbeat]);
}

#[test]
fn a_slow_worker_is_warned_about_once_even_across_its_deaths() {
    let mut table = table();
    let slow = || WorkerPing {
        worker_id: "a".into(),
        hb_interval_ms: Some(ms(1001)),
        ..Default::default()
    };
    assert!(
        send(&mut table, 0, slow())
            .unwrap()
            .contains(&WorkerEvent::SlowInterval { interval: 1001 * MS })
    );
    dead(&mut table, 5 * SECOND);
    assert_eq!(send(&mut table, 5, slow()).unwrap().len(), 1);
}

fn watchful() -> WorkerTable {
    WorkerTable::new(table().settings.crash_evidence(true), 9)
}

fn hold(table: &mut WorkerTable, now: Nanos, id: &str, generation: u64, connection: u64) {
    let generation = Some(generation);
    let ping = WorkerPing {
        worker_id: id.into(),
        generation,
        holds_connection: true,
        ..Default::default()
    };
    table
        .ping(
            at(now),
            &ping,
            Some(Via { connection: ConnectionId(connection), arrived: None }),
            |_, _| {},
        )
        .unwrap();
}

fn close(table: &mut WorkerTable, now: Nanos, connection: u64) -> bool {
    table.closed(now, ConnectionId(connection), ClosedBy::Client)
}

#[test]
fn the_grace_runs_from_the_last_close_for_each_worker_on_it_until_a_ping() {
    let mut table = watchful();
    for (id, connection) in [("a", 1), ("a", 2), ("b", 2), ("c", 2)] {
        hold(&mut table, 0, id, 1, connection);
    }
    assert!(!close(&mut table, 0, 1) && close(&mut table, SECOND, 2));
    hold(&mut table, 1249 * MS, "c", 1, 3);
    assert!(dead(&mut table, 1250 * MS - 1).is_empty());
    let mut reports = Vec::new();
    table.expire(at(1250 * MS), |worker, report| reports.push((worker.id.to_string(), report)));
    assert_eq!(
        reports,
        ["a", "b"].map(|id| (id.into(), WorkerEvent::Crashed { silence: 1250 * MS }))
    );
    table.expire(at(4249 * MS), |_, report| assert!(matches!(report, WorkerEvent::Expired(_))));
    assert_eq!(table.count(), 0);
}

#[test]
fn a_close_is_no_evidence_without_the_setting_or_if_the_leader_made_one() {
    let mut plain = table();
    hold(&mut plain, 0, "a", 1, 1);
    assert!(!close(&mut plain, 0, 1));
    let mut table = watchful();
    (1..=2).for_each(|connection| hold(&mut table, 0, "a", 1, connection));
    assert!(!table.closed(0, ConnectionId(1), ClosedBy::Server) && !close(&mut table, 0, 2));
    hold(&mut table, 0, "a", 1, 3);
    assert!(close(&mut table, 0, 3));
}

#[test]
fn only_the_connections_of_the_present_generation_count() {
    let mut table = watchful();
    for (generation, connection) in [(1, 1), (1, 2), (2, 3), (1, 2)] {
        hold(&mut table, 0, "a", generation, connection);
    }
    assert!(!close(&mut table, 0, 1) && close(&mut table, 0, 3));
}

#[test]
fn a_worker_with_more_connections_than_are_counted_leaves_no_evidence() {
    for (connections, evidence) in [(64, true), (65, false)] {
        let mut table = watchful();
        (0..connections).for_each(|connection| hold(&mut table, 0, "a", 1, connection));
        assert_eq!((0..connections).any(|connection| close(&mut table, 0, connection)), evidence);
    }
}

#[test]
fn the_grace_is_stretched_by_a_stall_and_never_puts_a_timeout_off() {
    let mut table = watchful();
    hold(&mut table, 0, "a", 1, 1);
    hold(&mut table, 0, "late", 1, 2);
    close(&mut table, 0, 1);
    table.expect_check(Some(10 * MS));
    assert!(dead(&mut table, 10_010 * MS).is_empty());
    table.expect_check(None);
    assert_eq!(table.next_deadline(), Some(10_250 * MS));
    assert_eq!(dead(&mut table, 10_250 * MS), ["a"]);
    close(&mut table, 12_900 * MS, 2);
    assert_eq!(table.next_deadline(), Some(13 * SECOND));
}

#[test]
fn remembered_workers_have_one_timeout_from_the_start_and_their_generations() {
    let mut table = watchful();
    let ids = ["same", "restarted", "silent", "leaves"];
    table.remember(ids.into_iter().map(|id| (id.into(), Some(5))).collect(), Default::default());
    table.start(10 * SECOND);
    table.expect_check(None);
    assert_eq!(
        ping(&mut table, 11, "same", None),
        [WorkerEvent::Registered { generation: Some(5) }]
    );
    assert_eq!(
        ping(&mut table, 11, "restarted", Some(6)),
        [WorkerEvent::Restarted { from: 5, to: 6 }]
    );
    assert!(table.leave(at(0), "leaves", Some(5), |_, _| {}));
    assert_eq!((table.count(), table.next_deadline()), (3, Some(13 * SECOND)));
    assert!(dead(&mut table, 13 * SECOND - 1).is_empty() && table.list(0).filling);
    assert_eq!(dead(&mut table, 13 * SECOND), ["silent"]);
    assert!(!table.list(0).filling);
}

#[test]
fn a_stall_before_the_first_check_is_forgiven() {
    let mut table = table();
    table.remember([("remembered".into(), None)].into(), Default::default());
    ping(&mut table, 0, "a", None);
    table.start(0);
    assert!(dead(&mut table, 60 * SECOND).is_empty() && table.list(0).filling);
}

#[test]
fn a_generation_that_comes_after_the_first_ping_is_reported_once() {
    let mut table = table();
    ping(&mut table, 0, "a", None);
    assert_eq!(
        ping(&mut table, 0, "a", Some(5))[1],
        WorkerEvent::StatedGeneration { generation: 5 }
    );
    assert_eq!(ping(&mut table, 0, "a", Some(5)), [WorkerEvent::Heartbeat]);
}

#[test]
fn a_verdict_waits_for_unread_bytes_but_not_for_ever() {
    let mut table = table();
    ping(&mut table, 0, "a", None);
    let ping = WorkerPing { worker_id: "a".into(), ..Default::default() };
    // It is read a second after it came.
    let via = Via { connection: ConnectionId(7), arrived: Some(SECOND) };
    table.ping(at(2 * SECOND), &ping, Some(via), |_, _| {}).unwrap();
    let died_at = (4 * SECOND..5 * SECOND).step_by(UNREAD_WAIT as usize).find(|&now| {
        table.wait_for_unread(now, |connection| connection == via.connection);
        !dead(&mut table, now).is_empty()
    });
    assert_eq!(died_at, Some(4 * SECOND + 50 * MS));
}
