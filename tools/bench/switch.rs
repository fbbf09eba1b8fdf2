//! The switch of a private network, measured across it.

use super::results::BenchResults;
use fdlab_model::link::Link;
use fdlab_rig::network::{self, Network};
use kvnode_support::cli::{Context, Result};
use kvnode_support::os::clock::{self, MS, SECOND};
use std::io::{self, Read};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::path::Path;
use std::process::Command;

const BULK_BYTES: u64 = 200_000_000;

pub(super) fn run(results: &mut BenchResults, _: &Path) -> Result<()> {
    network::prepare()?;
    let plain = Link::default();
    let (own_ms, _) = ping(plain, 2000)?;
    results.note("its own delay, one way, by ping (µs)", 1000.0 * own_ms / 2.0);
    let (round_trip_ms, _) = ping(Link { delay_ms: 8.0, jitter_ms: 4.0, ..plain }, 200)?;
    results.between(
        "round trip at a delay of 8 ms and jitter of 4 (ms)",
        round_trip_ms,
        19.0,
        21.0,
    );
    let (_, lost) = ping(Link { loss_rate: Some(0.1), ..plain }, 12_000)?;
    results.between(
        "loss each way, when 10% is asked for (%)",
        100.0 * (1.0 - (1.0 - lost).sqrt()),
        9.5,
        10.5,
    );
    results.note("most small frames a second, with none dropped", greatest_rate().context("UDP")?);
    results.note("one TCP connection (MB/s)", bulk_rate().context("TCP")?);
    Ok(())
}

/// The mean round trip in ms, and the share that was lost.
fn ping(quality: Link, count: u32) -> Result<(f64, f64)> {
    let network = Network::new(2, quality, 1).context("a network")?;
    // So far apart that no frame waits for the one before it.
    let interval_s = (0.001 + quality.jitter_ms / 1000.0).to_string();
    let mut command = Command::new("ping");
    command.env("LC_ALL", "C").args([
        "-q",
        "-n",
        "-W",
        "1",
        "-i",
        &interval_s,
        "-c",
        &count.to_string(),
    ]);
    network.host(0).admit(command.arg(network::address(1).to_string()));
    let said = String::from_utf8_lossy(&command.output().context("ping")?.stdout).into_owned();
    let field = |after: &str, separator, index| {
        said.split_once(after)?.1.split(separator).nth(index)?.parse::<f64>().ok()
    };
    let figures = field("mdev = ", '/', 1).zip(field("transmitted, ", ' ', 0));
    let (mean_ms, received) = figures.ok_or(&said).context("ping said")?;
    Ok((mean_ms, 1.0 - received / f64::from(count)))
}

/// Raises the rate by a quarter each second, until the switch or the sender cannot keep up.
fn greatest_rate() -> io::Result<f64> {
    let network = Network::new(2, Link::default(), 1)?;
    let _receiver = network.host(1).run(|| UdpSocket::bind("0.0.0.0:9"))?;
    let sender = network.host(0).run(|| UdpSocket::bind("0.0.0.0:0"))?;
    let (mut kept_up, mut each_ms) = (0, 20);
    loop {
        let start = clock::now();
        for tick in 0..1000 {
            clock::sleep_until(start + tick * MS);
            (0..each_ms)
                .try_for_each(|_| sender.send_to(&[0; 64], (network::address(1), 9)).map(drop))?;
        }
        if clock::now() > start + SECOND + 50 * MS
            || network.take_report()?.check(100 * MS).is_err()
        {
            return Ok(1000.0 * f64::from(kept_up));
        }
        (kept_up, each_ms) = (each_ms, each_ms + each_ms / 4);
    }
}

fn bulk_rate() -> io::Result<f64> {
    let network = Network::new(2, Link::default(), 1)?;
    let listener = network.host(1).run(|| TcpListener::bind("0.0.0.0:9"))?;
    let mut sender = network.host(0).run(|| TcpStream::connect((network::address(1), 9)))?;
    let (mut receiver, start) = (listener.accept()?.0, clock::now());
    std::thread::spawn(move || io::copy(&mut io::repeat(7).take(BULK_BYTES), &mut sender));
    let received = io::copy(&mut receiver, &mut io::sink())?;
    Ok(received as f64 / 1e6 / ((clock::now() - start) as f64 / SECOND as f64))
}
