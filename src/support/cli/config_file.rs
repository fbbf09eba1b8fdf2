//! `--config`: flags from a JSON file, beneath those on the command line.

use super::args::GivenFlag;
use super::{Args, Context, Exit, Flag, Result, usage};
use crate::disk::small_file::read_small;
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;
use std::fmt;

const MAX_FILE_BYTES: u64 = 1024 * 1024;

/// A JSON object's fields in their order, repeats included: a map would drop one in silence.
struct Fields(Vec<(String, Box<RawValue>)>);

impl<'de> Deserialize<'de> for Fields {
    fn deserialize<D: Deserializer<'de>>(source: D) -> std::result::Result<Self, D::Error> {
        source.deserialize_map(Self(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Fields {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(r#"an object of flags, like {"port": 7001}"#)
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> std::result::Result<Self, A::Error> {
        while let Some(field) = map.next_entry()? {
            self.0.push(field);
        }
        Ok(self)
    }
}

/// A number stays as it was typed, so that a version 1.10 does not become 1.1.
fn scalar(value: &RawValue, flag: &Flag) -> Option<String> {
    let json = value.get();
    match json.as_bytes().first()? {
        b'"' => serde_json::from_str(json).ok(),
        b't' | b'f' if flag.takes_a_boolean() || flag.takes_pairs() => Some(json.into()),
        // Some programs write every number with a fraction.
        b'-' | b'0'..=b'9' if flag.takes_a_number() => Some(json.trim_end_matches(".0").into()),
        b'-' | b'0'..=b'9' => Some(json.into()),
        _ => None,
    }
}

/// What would follow the flag on a command line, once for each time that it is given.
fn words(value: &RawValue, flag: &Flag) -> Option<Vec<String>> {
    let items = || -> Option<Vec<_>> {
        let items: Vec<&RawValue> = serde_json::from_str(value.get()).ok()?;
        items.into_iter().map(|item| scalar(item, flag)).collect()
    };
    let pair = |(name, value): (String, Box<RawValue>)| {
        scalar(&value, flag).filter(|_| !name.contains('=')).map(|value| format!("{name}={value}"))
    };
    match value.get().as_bytes().first()? {
        b'n' => Some(Vec::new()),
        b'[' if flag.takes_pairs() => items(),
        b'[' if flag.takes_a_list() => Some(vec![items()?.join(",")]),
        b'{' if flag.takes_pairs() => {
            serde_json::from_str::<Fields>(value.get()).ok()?.0.into_iter().map(pair).collect()
        }
        _ => scalar(value, flag).map(|word| vec![word]),
    }
}

impl Args {
    /// Adds the flags in the file that `config` names, if it names one. The command line wins: for a
    /// flag of `NAME=VALUE` pairs name by name, and for any other as a whole.
    pub fn with_config_file(self, config: Flag) -> Result<Self> {
        let Some(path) = self.text(config).map(String::from) else { return Ok(self) };
        let text = read_small(path.as_ref(), MAX_FILE_BYTES)
            .context(format!("{config}: cannot read {path}"))?;
        self.with_config(config, &text)
            .map_err(|exit| exit.reworded(|why| format!("{path}: {why}")))
    }

    /// The same, given the file's text.
    pub fn with_config(mut self, config: Flag, text: &str) -> Result<Self> {
        // Line numbers in errors count from the file's first line, even if that is blank.
        let json = text.trim_start_matches('\u{feff}').trim_end_matches(|c| c <= ' ');
        let Fields(fields) = serde_json::from_str(json).or_else(|error| {
            usage(format!("{error}; the file must be one JSON object and nothing else"))
        })?;
        let mut named = Vec::new();
        let mut from_file = Vec::new();
        for (key, value) in &fields {
            let flag = self.command.find(key.trim_start_matches("--"))?;
            if flag.name == config.name {
                return usage(format!("a config file cannot name another with \"{key}\""));
            } else if named.contains(&flag.name) {
                return usage(format!("\"{key}\" is given twice"));
            }
            named.push(flag.name);
            let Some(words) = words(value, flag) else {
                let shape = match flag {
                    _ if flag.takes_pairs() => r#"an object of strings, like {"role": "web"}"#,
                    _ if flag.takes_a_list() => "a string or a list of strings",
                    _ if flag.takes_a_boolean() => "true or false",
                    _ => "one string or number",
                };
                return usage(format!("\"{key}\" must be {shape}"));
            };
            if flag.takes_pairs() || !self.has(*flag) {
                let given = |value| GivenFlag { name: flag.name, value, from_file: true };
                from_file.extend(words.into_iter().map(given));
            }
        }
        self.given.splice(0..0, from_file);
        Ok(self)
    }

    /// Adds the file's name to an error about a flag that came from it.
    pub fn blame_config_file(&self, config: Flag, exit: Exit) -> Exit {
        exit.reworded(|why| {
            let first = why.split([' ', ':']).next().and_then(|word| word.strip_prefix("--"));
            let is_from_file =
                self.given.iter().any(|given| given.from_file && Some(given.name) == first);
            match self.text(config) {
                Some(path) if is_from_file => format!("{path}: {why}"),
                _ => why,
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cli::{Command, flag, switch};
    use kvnode_values::rng::Rng;
    use serde_json::json;

    const CONFIG: Flag = flag("config", "FILE", "", "");
    const PORT: Flag = flag("the_port", "PORT", "1", "");
    const PEERS: Flag = flag("peers", "LIST", "", "");
    const TAG: Flag = flag("tag", "NAME=VALUE", "", "");
    const QUICK: Flag = switch("quick", "");
    static COMMAND: Command = Command {
        name: "test",
        operands: "",
        about: "",
        groups: &[("", &[CONFIG, PORT, PEERS, TAG, QUICK])],
        example: "",
    };

    fn read(line: &str, file: &str) -> Result<Args> {
        COMMAND.parse(line.split_whitespace().map(Into::into).collect())?.with_config(CONFIG, file)
    }

    fn values(args: &Args) -> Vec<Vec<&str>> {
        [PORT, PEERS, TAG, QUICK].map(|flag| args.all(flag).collect()).into()
    }

    #[test]
    fn any_split_of_the_flags_between_a_file_and_the_command_line_reads_the_same() {
        for seed in 0..1000 {
            let mut rng = Rng::new(seed);
            let port = rng.below(70_000);
            let port_as_json = [json!(port), json!(port.to_string()), json!(port as f64)];
            let settings = [
                (
                    ["the_port", "--the-port"],
                    format!("--the_port {port}"),
                    &port_as_json[rng.index(3)],
                ),
                (["peers"; 2], "--peers a,b".into(), &json!(["a", "b"])),
                (["tag"; 2], "--tag k=1".into(), &[json!({"k": 1}), json!(["k=1"])][rng.index(2)]),
                (["quick"; 2], "--quick".into(), &json!(true)),
            ];
            let (mut whole, mut line, mut file) = (String::new(), String::new(), json!({}));
            for (names, words, value) in settings {
                whole += &format!(" {words}");
                if rng.chance(0.5) {
                    file[names[rng.index(2)]] = value.clone();
                } else {
                    line += &format!(" {words}");
                }
            }
            let (split, plain) = (read(&line, &file.to_string()), read(&whole, "{}"));
            assert_eq!(values(&split.unwrap()), values(&plain.unwrap()), "{line} {file}");
        }
    }

    #[test]
    fn the_command_line_replaces_a_value_or_a_list_and_comes_last_among_pairs() {
        let file = r#"{"the_port": 2, "peers": ["a", "b"], "tag": {"k": 1.10}, "quick": true}"#;
        let args = read("--the_port 3 --peers c --tag k=2 --quick false", file).unwrap();
        assert_eq!(values(&args), [&["3"][..], &["c"], &["k=1.10", "k=2"], &["false"]]);
    }

    #[test]
    fn what_cannot_be_honoured_is_named() {
        for (file, cause) in [
            ("\n{\"quick\": true,}", "line 2"),
            ("[]", "an object of flags"),
            (r#"{"the_prot": 1}"#, "did you mean --the_port"),
            (r#"{"the_port": 1, "the-port": 2}"#, "twice"),
            (r#"{"the_port": [1, 2]}"#, "one string"),
            (r#"{"tag": {"k": []}}"#, "an object of strings"),
            (r#"{"the_port": true}"#, "one string"),
            (r#"{"config": "other"}"#, "cannot name another"),
        ] {
            let why = read("", file).unwrap_err().to_string();
            assert!(why.contains(cause), "{file}: {why}");
        }
    }
}
