//! A scheduler that hands tasks to worker processes, loses one to SIGKILL, and finishes anyway.
//!
//!     cargo run --example scheduler
//!
//! A worker is this same program. It takes tasks on stdin, answers on stdout, and pushes
//! heartbeats over the line protocol. The scheduler learns of the death from the detector alone.

use kvnode::{FailureDetector, Settings};
use std::collections::{BTreeMap, BTreeSet};
use std::error::Error;
use std::io::{self, BufRead, BufReader, Write};
use std::net::TcpStream;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

const INTERVAL: Duration = Duration::from_millis(100);
const TIMEOUT: Duration = Duration::from_secs(1);
const TASKS: u64 = 12;
const VICTIM: &str = "worker-2";

/// Any error ends the example.
type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// What the scheduler's loop waits for.
enum Event {
    Done { worker: String, task: u64, square: u64 },
    Failed { worker: String },
}

/// A worker's process, and the tasks that it has not finished.
struct Worker {
    process: Child,
    tasks: BTreeSet<u64>,
}

fn main() -> Result<()> {
    match &std::env::args().skip(1).collect::<Vec<_>>()[..] {
        [id, leader] => work(id, leader),
        _ => schedule(),
    }
}

fn work(id: &str, leader: &str) -> Result<()> {
    let ping = format!("{{\"type\":\"WORKER_PING\",\"worker_id\":\"{id}\"}}\n");
    let mut link = BufReader::new(TcpStream::connect(leader)?);
    let mut beat = move || {
        link.get_mut().write_all(ping.as_bytes()).and_then(|()| link.read_line(&mut String::new()))
    };
    // Registered before it takes a task, so that it cannot die unknown.
    beat()?;
    thread::spawn(move || {
        while beat().is_ok() {
            thread::sleep(INTERVAL)
        }
    });
    for line in io::stdin().lines() {
        let task: u64 = line?.parse()?;
        thread::sleep(Duration::from_millis(200));
        println!("{task} {}", task * task);
    }
    Ok(())
}

fn spawn(id: &str, leader: &str, events: mpsc::Sender<Event>) -> Result<Worker> {
    let mut process = Command::new(std::env::current_exe()?)
        .args([id, leader])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()?;
    let (answers, worker) =
        (BufReader::new(process.stdout.take().ok_or("no pipe")?), id.to_owned());
    thread::spawn(move || -> Option<()> {
        for line in answers.lines().map_while(io::Result::ok) {
            let (task, square) = line.split_once(' ')?;
            events
                .send(Event::Done {
                    worker: worker.clone(),
                    task: task.parse().ok()?,
                    square: square.parse().ok()?,
                })
                .ok()?;
        }
        None
    });
    Ok(Worker { process, tasks: BTreeSet::new() })
}

fn assign(workers: &mut BTreeMap<String, Worker>, task: u64) -> Result<()> {
    let (id, worker) = workers
        .iter_mut()
        .min_by_key(|(_, worker)| worker.tasks.len())
        .ok_or("no worker is left")?;
    println!("task {task} goes to {id}");
    worker.tasks.insert(task);
    // If the worker is dead the write fails, and the detector will say so.
    let _ = writeln!(worker.process.stdin.as_mut().ok_or("no pipe")?, "{task}");
    Ok(())
}

fn schedule() -> Result<()> {
    let (sender, events) = mpsc::channel();
    let failures = sender.clone();
    let detector = FailureDetector::new(Settings::new(INTERVAL, TIMEOUT), move |failure| {
        let _ = failures.send(Event::Failed { worker: failure.worker_id });
    })?;
    let leader = detector.listen("127.0.0.1:0")?.to_string();
    detector.start()?;

    let mut workers = BTreeMap::new();
    for id in ["worker-1", VICTIM, "worker-3"] {
        workers.insert(id.to_owned(), spawn(id, &leader, sender.clone())?);
    }
    (1..=TASKS).try_for_each(|task| assign(&mut workers, task))?;

    let mut results = BTreeMap::new();
    while results.len() < TASKS as usize {
        match events.recv()? {
            Event::Done { worker: id, task, square } => {
                println!("{id} finished task {task}");
                results.insert(task, square);
                let Some(worker) = workers.get_mut(&id) else { continue };
                worker.tasks.remove(&task);
                if id == VICTIM {
                    println!("SIGKILL to {id}");
                    worker.process.kill()?;
                }
            }
            Event::Failed { worker: id } => {
                let Some(Worker { mut process, tasks }) = workers.remove(&id) else { continue };
                println!("{id} has failed; reassigning {tasks:?}");
                process.kill().and_then(|()| process.wait())?;
                tasks.into_iter().try_for_each(|task| assign(&mut workers, task))?;
            }
        }
    }
    println!("all {TASKS} tasks are done; the squares add up to {}", results.values().sum::<u64>());
    for mut worker in workers.into_values() {
        // This closes its stdin, which ends it.
        worker.process.wait()?;
    }
    Ok(())
}
