//! One random link, written in every format, gives the same mistakes.

use crate::support::{Dir, FDLAB, csv, gzip};
use jiff::Timestamp;
use kvnode_values::rng::Rng;
use serde_json::{Value, json};

/// A minute before a new year.
const START_S: f64 = 1_704_067_140.0;
const PINGS: usize = 400;
const TIMEOUT_S: f64 = 15.0;

/// One ping of a made link, which is pinged once a second.
#[derive(Clone, Copy)]
struct Ping {
    number: usize,
    sent_s: f64,
    /// `None` if it was lost.
    trip_ms: Option<f64>,
}

impl Ping {
    /// When its line is written.
    fn at_s(self) -> f64 {
        self.sent_s + self.trip_ms.unwrap_or(0.0) / 1000.0
    }

    fn stamp(self, layout: &str) -> String {
        Timestamp::from_microsecond((self.at_s() * 1e6) as i64)
            .unwrap()
            .strftime(layout)
            .to_string()
    }
}

/// The pings, and the length of each outage. One may lie at either end; single losses are too short
/// to be mistakes.
fn made_link(rng: &mut Rng) -> (Vec<Ping>, Vec<f64>) {
    let mut is_lost: Vec<_> = (0..PINGS).map(|index| index % 50 == 40 && rng.chance(0.5)).collect();
    let mut outages = Vec::new();
    for start in [0, 100, 200, PINGS] {
        if start == 100 || rng.chance(0.5) {
            let length = 20 + rng.index(15);
            is_lost[start.min(PINGS - length)..][..length].fill(true);
            outages.push(length as f64);
        }
    }
    let ping = |(index, is_lost): (usize, bool)| Ping {
        number: index + 1,
        sent_s: START_S + index as f64 * 1.001,
        trip_ms: (!is_lost).then(|| (20 + rng.below(30)) as f64),
    };
    (is_lost.into_iter().enumerate().map(ping).collect(), outages)
}

/// The lines of iputils in one language, with `#` for a number and `~` for a round trip.
struct Language {
    banner: &'static str,
    reply: &'static str,
    no_answer: &'static str,
    summary: &'static str,
}

const LANGUAGES: [Language; 8] = [
    Language {
        banner: "PING db (192.0.2.7) 56(84) bytes of data.",
        reply: "64 bytes from db (192.0.2.7): icmp_seq=# ttl=60 time=~ ms",
        no_answer: "",
        summary: "# packets transmitted, # received, 9% packet loss, time #ms",
    },
    Language {
        banner: "PING db (192.0.2.7) 56 (84) datových bajtů.",
        reply: "64 bajtů od 192.0.2.7: pořadí=# TTL=60 čas=~,0 ms",
        no_answer: "žádná odpověď pro pořadí=#",
        summary: "# paketů odesláno, # přijato, 9,5% ztráta paketů, čas # ms",
    },
    Language {
        banner: "PING db(2001:db8::7) 56 tavua dataa",
        reply: "64 tavua 2001:db8::7:sta: icmp_seq=# ttl=60 aika=~ ms",
        no_answer: "ei vielä vastausta icmp_seq=#:lle",
        summary: "# paketteja lähetetty, # otettu vastaan, 9% paketin menetys, aika # ms",
    },
    Language {
        banner: "PING db (192.0.2.7) 56(84) octets de données.",
        reply: "64\u{a0}octets de 192.0.2.7\u{a0}: icmp_seq=# ttl=60 temps=~\u{a0}ms",
        no_answer: "",
        summary: "#\u{a0}paquets transmis, # reçus, 9\u{a0}% paquets perdus, temps #\u{a0}ms",
    },
    Language {
        banner: "PING db (192.0.2.7) 56(84) バイトのデータ",
        reply: "64 バイト応答 送信元 192.0.2.7: icmp_seq=# ttl=60 時間=~ミリ秒",
        no_answer: "icmp_seq=# が未応答です",
        summary: "送信パケット数 #, 受信パケット数 #, パケット損失 9%, 時間 #ミリ秒",
    },
    Language {
        banner: "PING db (192.0.2.7) 56 (84) ბაიტი",
        reply: "64 ბაიტი 192.0.2.7-დან: icmp_seq =# ttl =60 დრო=~ მწმ",
        no_answer: "",
        summary: "გადაცემულია # პაკეტი, მიღებულია #, 9% პაკეტი, დრო #მწმ",
    },
    Language {
        banner: "ПІНГ db (192.0.2.7) 56(84) байтів даних.",
        reply: "64 байтів з 192.0.2.7: icmp_seq=# ttl=60 час=~ мс",
        no_answer: "відповідь для icmp_seq=# ще не отримано",
        summary: "Передано # пакетів, отримано #, втрачено 9% пакетів, час # мс",
    },
    Language {
        banner: "PING db (192.0.2.7) 56(84) 字节的数据。",
        reply: "64 字节，来自 192.0.2.7: icmp_seq=# ttl=60 时间=~ 毫秒",
        no_answer: "icmp_seq=# 未响应",
        summary: "已发送 # 个包， 已接收 # 个包, 9% 包丢失, 耗时 # 毫秒",
    },
];

const JSON: Language = Language {
    banner: "",
    reply: r#"{"bytes": 64, "host": "192.0.2.7", "seq": #, "ttl": 60, "time": "~"}"#,
    no_answer: "",
    summary: r#"{"host": "db", "transmitted": #, "received": #, "loss": 9, "time": #, "rtt": {"min": "1"}}"#,
};

/// Of none, `ping -D`, `ts`, `date`, `ctime`, and a script's own.
const STAMPS: [&str; 6] = [
    "",
    "[%s%.6f] ",
    "%b %d %H:%M:%S ",
    "%a %b %e %I:%M:%S %p UTC %Y: ",
    "%a %b %e %H:%M:%S %Y ",
    "%Y-%m-%dT%H:%M:%S%.3fZ ",
];

fn iputils(pings: &[Ping], language: &Language, stamp: &str) -> String {
    let mut text = format!("{}{}\n", pings[0].stamp(stamp), language.banner);
    for ping in pings {
        let line = ping
            .trip_ms
            .map_or(language.no_answer.into(), |ms| language.reply.replace('~', &ms.to_string()));
        text += &format!("{}{}\n", ping.stamp(stamp), line.replace('#', &ping.number.to_string()));
    }
    let received = pings.iter().filter(|ping| ping.trip_ms.is_some()).count();
    let figures = [PINGS, received, (PINGS - 1) * 1001];
    let fill = |line: String, figure: usize| line.replacen('#', &figure.to_string(), 1);
    let stamp = pings[PINGS - 1].stamp(stamp);
    text + &format!("{stamp}\n{stamp}{}\n", figures.into_iter().fold(language.summary.into(), fill))
}

fn each(pings: &[Ping], head: &str, line: impl Fn(Ping) -> String) -> String {
    pings.iter().fold(head.into(), |text, &ping| text + &line(ping) + "\n")
}

/// It sends nothing while it waits for a lost ping.
fn windows(pings: &[Ping], [banner, reply, lost]: [&str; 3], stamp: &str) -> String {
    let mut text = format!("\r\n{banner}\r\n");
    let mut next = 0;
    while let Some(ping) = pings.get(next) {
        let line = ping.trip_ms.map_or(lost.into(), |ms| reply.replace('~', &ms.to_string()));
        text += &format!("{}{line}\r\n", ping.stamp(stamp));
        next += if ping.trip_ms.is_some() { 1 } else { 5 };
    }
    text + "\r\nPing statistics:\r\n    Packets: Sent = 9, Received = 8, Lost = 1 (11% loss),\r\nControl-C\r\n^C"
}

/// The router answers for the peer in an outage, and mtr then probes past it.
fn mtr(pings: &[Ping]) -> String {
    each(pings, "", |Ping { number, trip_ms, .. }| {
        let [near, far, beyond] = [0, 1, 2].map(|hop| 33_000 + 3 * number + hop);
        let round = format!("x 0 {near}\nh 0 192.0.2.1\np 0 900 {near}\nx 1 {far}\n");
        match trip_ms {
            Some(ms) => format!("{round}h 1 192.0.2.7\np 1 {} {far}", ms * 1000.0),
            None if number % 9 > 0 => round,
            None => format!(
                "{round}h 1 192.0.2.1\np 1 700 {far}\nx 2 {beyond}\nh 2 192.0.2.1\np 2 700 {beyond}"
            ),
        }
    })
}

fn flent(pings: &[Ping]) -> Value {
    let point = |ping: &Ping| {
        Some(json!({ "seq": ping.number as f64, "t": ping.at_s(), "val": ping.trip_ms? }))
    };
    json!({
        "metadata": { "STEP_SIZE": 1.001, "LENGTH": PINGS - 100, "TOTAL_LENGTH": PINGS },
        "raw_values": {
            "Ping (ms) ICMP": pings.iter().filter_map(point).collect::<Value>(),
            "Ping (ms) UDP": [{ "t": START_S, "val": 3.0, "dur": 0.2 }],
            "TCP upload": [{ "t": START_S, "val": 90.0 }],
        },
    })
}

fn atlas(ping: Ping) -> Value {
    let packet = ping.trip_ms.map_or(json!({ "x": "*" }), |ms| json!({ "rtt": ms }));
    let timestamp = START_S as usize + ping.number;
    json!({ "type": "ping", "prb_id": 7, "dst_name": "db", "timestamp": timestamp, "result": [packet] })
}

fn irtt(pings: &[Ping]) -> Value {
    let clock = |s: f64| json!({ "monotonic": ((s - START_S) * 1e9) as i64 });
    let packet = |ping: &Ping| {
        let receive = ping.trip_ms.map_or(json!({}), |_| clock(ping.at_s()));
        json!({ "seqno": ping.number, "timestamps": { "client": { "send": clock(ping.sent_s), "receive": receive } } })
    };
    json!({ "version": { "irtt": "0.9.0" }, "round_trips": pings.iter().map(packet).collect::<Value>() })
}

/// Each file, the flags that it needs, and by how many seconds its gaps may be out.
fn every_format(pings: &[Ping], rng: &mut Rng) -> Vec<(Vec<u8>, &'static str, f64)> {
    let interval = "--hb_interval_ms 1001";
    let mut files = Vec::new();
    for stamp in STAMPS {
        files.push((iputils(pings, &LANGUAGES[0], stamp), "", 1.1));
    }
    for language in &LANGUAGES[1..] {
        files.push((iputils(pings, language, STAMPS[rng.index(STAMPS.len())]), "", 1.1));
    }
    let english = [
        "Pinging db [192.0.2.7] with 32 bytes of data:",
        "Reply from 192.0.2.7: bytes=32 time=~ms TTL=60",
        "Request timed out.",
    ];
    let french = [
        "Envoi d’une requête 'Ping' ::7 avec 32 octets de données :",
        "Réponse de ::7 : temps=~ ms",
        "Délai d’attente de la demande dépassé.",
    ];
    let japanese = [
        "192.0.2.7 に ping 32 バイト:",
        "192.0.2.7 からの応答: バイト数 =32 時間 =~ms TTL=60",
        "タイムアウト。",
    ];
    let fping = |ping: Ping| {
        let news = ping.trip_ms.map_or("timed out".into(), |ms| format!("64 bytes, {ms} ms"));
        format!(
            "[{:.5}] db (192.0.2.7) : [{}], {news} (20.0 avg, 1% loss)",
            ping.at_s(),
            ping.number - 1
        )
    };
    let macos = |ping: Ping| match ping.trip_ms {
        Some(ms) => {
            format!("64 bytes from 192.0.2.7: icmp_seq={} ttl=60 time={ms} ms", ping.number - 1)
        }
        None => format!("Request timeout for icmp_seq {}", ping.number - 1),
    };
    let row = |ping: Ping| {
        format!("{},{}", ping.sent_s, ping.trip_ms.map_or("".into(), |ms| ms.to_string()))
    };
    let blackbox = |ping: Ping| {
        format!("{},{}.0,0.02", ping.stamp("%F %T%.3f"), u8::from(ping.trip_ms.is_some()))
    };
    files.extend([
        (iputils(pings, &JSON, ""), "", 1.1),
        (iputils(pings, &JSON, STAMPS[1]), "", 1.1),
        (windows(pings, english, ""), "", 5.1),
        (windows(pings, french, ""), "", 5.1),
        (windows(pings, japanese, ""), "", 5.1),
        (windows(pings, english, "%m/%d/%Y %I:%M:%S %p - "), "", 5.1),
        (each(pings, "", fping), "", 0.1),
        (each(pings, "PING db (192.0.2.7): 56 data bytes\n", macos), interval, 1.1),
        (mtr(pings), interval, 4.1),
        (format!("{:#}", flent(pings)), "", 2.1),
        (pings.iter().map(|&ping| atlas(ping)).collect::<Value>().to_string(), "", 0.1),
        (each(pings, "", |ping| atlas(ping).to_string()), "", 0.1),
        (irtt(pings).to_string(), "", 0.1),
        (each(pings, "sent,rtt_ms\n", row), "", 0.1),
        (
            each(
                pings,
                "Time,\"probe_success{target=\"\"db\"\"}\",probe_duration_seconds\n",
                blackbox,
            ),
            "",
            0.1,
        ),
    ]);
    let save = |(text, flags, slack_s): (String, _, _)| {
        let bytes = match rng.below(4) {
            0 => gzip(text.as_bytes()),
            1 => format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
            _ => text.into_bytes(),
        };
        (bytes, flags, slack_s)
    };
    files.into_iter().map(save).collect()
}

#[test]
fn one_link_gives_the_same_mistakes_in_every_format() {
    let dir = Dir::new();
    let seeds = std::env::var("SEEDS").map_or(6, |seeds| seeds.parse().unwrap());
    for seed in 0..seeds {
        let rng = &mut Rng::new(seed);
        let (pings, outages_s) = made_link(rng);
        for (index, (bytes, flags, slack_s)) in every_format(&pings, rng).into_iter().enumerate() {
            dir.write("trace", bytes);
            let line =
                format!("replay trace --hb_timeout_ms {} --out out {flags}", TIMEOUT_S * 1000.0);
            let ran = dir.run(FDLAB, &line);
            let which = format!("seed {seed}, format {index}: {}{}", ran.stdout, ran.stderr);
            assert!(ran.code == 0 && !ran.stderr.contains("skipped"), "{which}");
            let rows = csv(&dir.read("out/mistakes.csv"));
            let gaps_s: Vec<_> =
                rows.iter().map(|row| row["gap_ms"].parse::<f64>().unwrap() / 1000.0).collect();
            let is_near =
                |(gap_s, lost): (&f64, &f64)| (gap_s - 1.001 * (lost + 1.0)).abs() < slack_s;
            assert!(
                gaps_s.len() == outages_s.len() && gaps_s.iter().zip(&outages_s).all(is_near),
                "{gaps_s:?} for {outages_s:?} lost pings; {which}"
            );
        }
    }
}
