//! The secrets that peers and clients present, and where they are read from.

use super::mac::MacKey;
use kvnode_support::disk::small_file::read_small;
use kvnode_values::text::trim;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

/// Each line that a node sends has a MAC for each.
pub(super) const MAX_TOKENS: usize = 3;
const MAX_TOKEN_BYTES: usize = 1024;
const MAX_FILE_BYTES: u64 = 1024 * 1024;

/// Where the tokens of one kind come from.
#[derive(Clone, Default)]
pub enum TokenSource {
    #[default]
    None,
    Fixed(String),
    /// Read again at each reload, except for a pipe, which gives its text only once.
    File {
        path: PathBuf,
        piped: Arc<OnceLock<Result<Vec<String>, String>>>,
    },
}

impl TokenSource {
    pub fn is_none(&self) -> bool {
        matches!(self, Self::None)
    }

    pub fn file(path: impl Into<PathBuf>) -> Self {
        Self::File { path: path.into(), piped: Arc::default() }
    }

    pub(crate) fn load(&self) -> Result<Tokens, String> {
        match self {
            Self::None => Ok(Tokens::default()),
            Self::Fixed(token) if is_fit(token) => Tokens::new(vec![token.clone()]),
            Self::Fixed(_) => Err(format!(
                "a token must be 1 to {MAX_TOKEN_BYTES} printable ASCII characters, without spaces"
            )),
            Self::File { path, piped } if path.exists() && !path.is_file() => {
                Tokens::new(piped.get_or_init(|| read_file(path)).clone()?)
            }
            Self::File { path, .. } => Tokens::new(read_file(path)?),
        }
    }
}

fn is_fit(token: &str) -> bool {
    (1..=MAX_TOKEN_BYTES).contains(&token.len())
        && token.bytes().all(|byte| byte.is_ascii_graphic())
}

/// No error repeats any of the file's text.
fn read_file(path: &Path) -> Result<Vec<String>, String> {
    let name = path.display();
    let text =
        read_small(path, MAX_FILE_BYTES).map_err(|error| format!("cannot read {name}: {error}"))?;
    // A lone token may start with any character.
    if is_fit(trim(&text)) {
        return Ok(vec![trim(&text).into()]);
    }
    let mut tokens = Vec::new();
    for (line, number) in text.lines().map(trim).zip(1..) {
        if line.is_empty() || line.starts_with('#') || tokens.iter().any(|known| known == line) {
            continue;
        } else if !is_fit(line) {
            return Err(format!(
                "{name}:{number}: a token is one line of printable ASCII without spaces, of at most \
                 {MAX_TOKEN_BYTES} bytes"
            ));
        } else if tokens.len() == MAX_TOKENS {
            return Err(format!("{name} holds more than {MAX_TOKENS} tokens"));
        }
        tokens.push(line.to_owned());
    }
    if tokens.is_empty() {
        return Err(format!("{name} holds no token; it needs one line of printable ASCII"));
    }
    Ok(tokens)
}

/// The tokens of one kind. Any of them is accepted. With none, none is asked for.
#[derive(Clone, Default)]
pub struct Tokens {
    texts: Vec<String>,
    /// In the same order.
    pub(super) keys: Vec<MacKey>,
}

/// Who holds a token, and so what they may do.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum TokenKind {
    Cluster,
    Client,
    Read,
}

impl Tokens {
    fn new(texts: Vec<String>) -> Result<Self, String> {
        Ok(Self {
            keys: texts.iter().map(|text| MacKey::new(text)).collect::<Result<_, _>>()?,
            texts,
        })
    }

    pub(crate) fn all(&self) -> &[String] {
        &self.texts
    }

    pub fn is_empty(&self) -> bool {
        self.texts.is_empty()
    }

    pub fn contains(&self, given: &str) -> bool {
        self.texts.iter().fold(false, |found, expected| found | same_token(expected, given))
    }
}

/// Compares in constant time, so that timing does not show which byte differs.
fn same_token(expected: &str, given: &str) -> bool {
    let given_bytes = given.bytes().chain(std::iter::repeat(0));
    let differences = expected
        .bytes()
        .zip(given_bytes)
        .fold(0, |so_far, (a, b)| std::hint::black_box(so_far | (a ^ b)));
    (differences == 0) & (expected.len() == given.len())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_whole_token_matches() {
        let tokens = Tokens { texts: vec!["other".into(), "secret".into()], keys: vec![] };
        assert!(tokens.contains("secret") && tokens.contains("other"));
        for wrong in ["", "secre", "secret\0", "secrets", "Secret"] {
            assert!(!tokens.contains(wrong), "{wrong:?}");
        }
    }

    #[test]
    fn a_file_has_one_token_a_line_and_may_have_comments() {
        let path = std::env::temp_dir().join(format!("kvnode-tokens-{}", std::process::id()));
        let read = |text: &str| {
            std::fs::write(&path, text).unwrap();
            read_file(&path).map(|tokens| tokens.join(" "))
        };
        assert_eq!(
            read("\u{feff}# Since May\r\nnew\r\n\r\n#leaked\r\n old \r\nnew").unwrap(),
            "new old"
        );
        assert_eq!(read("#lone\n").unwrap(), "#lone");
        assert!(
            read("a\ntop secret\n").is_err_and(|why| why.contains(":2:") && !why.contains("top"))
        );
        assert!(read("# none\n").is_err() && read("").is_err() && read("a\nb\nc\nd").is_err());
        std::fs::remove_file(&path).unwrap();
    }

    #[test]
    fn a_device_that_never_ends_is_refused() {
        let refusal = read_file("/dev/zero".as_ref()).unwrap_err();
        assert_eq!(refusal, "cannot read /dev/zero: it is longer than 1048576 bytes");
    }
}
