//! Rules about the source itself that the compiler does not enforce.

mod cycles;
mod imports;
mod source;

use source::SourceFile;

const ROOTS: [&str; 2] = ["src", "tools/fdlab"];

#[test]
fn no_folder_is_in_an_import_cycle() {
    for root in ROOTS {
        let imports = imports::between(&source::read_crate(root));
        assert!(imports.len() > 100, "only {} imports were found in {root}", imports.len());
        let cycles = cycles::through_folders(&imports);
        assert!(cycles.is_empty(), "import cycles in {root}:\n{}", cycles.join("\n"));
    }
}

#[test]
fn only_main_imports_the_benchmarks() {
    let in_bench = |file: &str| file.starts_with("bench/");
    let files = source::read_crate("tools/fdlab");
    let into_bench = imports::between(&files)
        .into_iter()
        .filter(|import| in_bench(&import.to) && !in_bench(&import.from));
    let mut importers: Vec<_> = into_bench.map(|import| import.from).collect();
    importers.dedup();
    assert_eq!(importers, ["main.rs"]);
}

/// `missing_docs` sees only what the library exports.
#[test]
fn every_type_has_a_doc_comment() {
    for root in ROOTS {
        let bare: Vec<_> = source::read_crate(root).iter().flat_map(undocumented_types).collect();
        assert!(bare.is_empty(), "types in {root} without a doc comment:\n{}", bare.join("\n"));
    }
}

/// Types at the top level of a file; those inside a function or a test module are indented.
fn undocumented_types(file: &SourceFile) -> Vec<String> {
    let mut found = Vec::new();
    let mut documented = false;
    for line in file.text.lines() {
        let declaration = match line.split_once(' ') {
            Some((visibility, rest)) if visibility.starts_with("pub") => rest,
            _ => line,
        };
        let is_type = ["struct ", "enum ", "trait ", "type "]
            .iter()
            .any(|word| declaration.starts_with(word));
        if is_type && !documented {
            found.push(format!("{}: {line}", file.path));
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
    let file = SourceFile { path: "a.rs".into(), text: text.into() };
    assert_eq!(undocumented_types(&file), ["a.rs: pub(crate) enum B {}"]);
}
