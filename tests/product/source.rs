//! Every type has a doc comment. `missing_docs` sees only what a crate exports.

use std::fs;
use std::path::Path;

#[test]
fn every_type_has_a_doc_comment() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let mut pending = ["src", "tools/fdlab", "tools/bench"].map(|it| root.join(it)).to_vec();
    while let Some(path) = pending.pop() {
        if path.is_dir() {
            pending.extend(fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let text = fs::read_to_string(&path).unwrap();
            assert_eq!(undocumented_types(&text), [""; 0], "in {}", path.display());
        }
    }
}

/// Types at the top level of a file; those inside a function or a test module are indented.
fn undocumented_types(text: &str) -> Vec<&str> {
    let mut found = Vec::new();
    let mut documented = false;
    for line in text.lines() {
        let declaration = match line.split_once(' ') {
            Some((visibility, rest)) if visibility.starts_with("pub") => rest,
            _ => line,
        };
        let is_type = ["struct ", "enum ", "trait ", "type "]
            .iter()
            .any(|word| declaration.starts_with(word));
        if is_type && !documented {
            found.push(line);
        }
        // Attributes, which may take several lines, stand between a comment and its type.
        let in_attribute = line.starts_with(['#', ' ', ')']);
        documented = line.starts_with("///") || (documented && in_attribute);
    }
    found
}

#[test]
fn a_type_without_a_doc_comment_is_found() {
    let text = "/// Doc.\n#[derive(Debug)]\npub struct A;\n\n// No doc.\npub(crate) enum B {}\n";
    assert_eq!(undocumented_types(text), ["pub(crate) enum B {}"]);
}
