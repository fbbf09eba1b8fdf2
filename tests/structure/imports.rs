//! Finds which file of a crate names which other. It relies on rustfmt's layout.

use crate::source::SourceFile;
use std::collections::BTreeSet;

/// File `from` declares file `to` as a module, or names something in it.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Import {
    pub(crate) from: String,
    pub(crate) to: String,
}

pub(crate) fn between(files: &[SourceFile]) -> BTreeSet<Import> {
    let modules: Vec<_> = files.iter().map(SourceFile::module).collect();
    // The innermost file on a path holds the item, or re-exports it.
    let file_of = |path: &[&str]| {
        let on_path = modules.iter().zip(files).filter(|(module, _)| path.starts_with(module));
        on_path.max_by_key(|(module, _)| module.len()).map(|(_, file)| file.path.clone())
    };
    let mut imports = BTreeSet::new();
    for file in files {
        let targets = paths_in(file).into_iter().filter_map(|path| file_of(&path));
        let others = targets.filter(|to| *to != file.path);
        imports.extend(others.map(|to| Import { from: file.path.clone(), to }));
    }
    imports
}

/// The modules that the file declares and the paths that start with `crate` or `super`, all from
/// the crate's root.
fn paths_in(file: &SourceFile) -> Vec<Vec<&str>> {
    let tokens = tokens(&file.text);
    let mut module = file.module();
    let mut paths = Vec::new();
    for at in 0..tokens.len() {
        let continues_a_path = at > 0 && tokens[at - 1] == "::";
        match tokens[at..] {
            ["mod", name, ";", ..] => paths.push([&module[..], &[name]].concat()),
            // The only inline modules that use `super` are tests, at the end of their files.
            ["mod", "tests", "{", ..] => module.push("tests"),
            ["crate" | "super", "::", ..] if !continues_a_path => {
                expand(&tokens[at..], module.clone(), &mut paths);
            }
            _ => {}
        }
    }
    paths
}

/// Reads one path or `use` tree into `paths`, and returns the tokens after it.
fn expand<'a, 't>(
    mut tokens: &'t [&'a str],
    mut path: Vec<&'a str>,
    paths: &mut Vec<Vec<&'a str>>,
) -> &'t [&'a str] {
    loop {
        match tokens[0] {
            "{" => {
                while tokens[0] != "}" && tokens[1] != "}" {
                    tokens = expand(&tokens[1..], path.clone(), paths);
                }
                return if tokens[0] == "}" { &tokens[1..] } else { &tokens[2..] };
            }
            "crate" => path.clear(),
            "super" => drop(path.pop()),
            "self" => {}
            name => path.push(name),
        }
        let length = match tokens {
            [_, "::", rest @ ..] => {
                tokens = rest;
                continue;
            }
            [_, "as", _, ..] => 3,
            _ => 1,
        };
        paths.push(path);
        return &tokens[length..];
    }
}

/// Words, `::` and single marks, without comment lines.
fn tokens(text: &str) -> Vec<&str> {
    let is_word = |c: char| c.is_alphanumeric() || c == '_';
    let mut tokens = Vec::new();
    for line in text.lines().filter(|line| !line.trim_start().starts_with("//")) {
        let mut rest = line.trim();
        while let Some(first) = rest.chars().next() {
            let length = match first {
                _ if rest.starts_with("::") => 2,
                _ if is_word(first) => rest.find(|c| !is_word(c)).unwrap_or(rest.len()),
                _ => first.len_utf8(),
            };
            tokens.push(&rest[..length]);
            rest = rest[length..].trim_start();
        }
    }
    tokens
}

#[test]
fn nested_relative_and_inline_paths_are_all_followed() {
    let text = "use super::{self as up, b::{X, Y},\n};\n// crate::d\n\
                fn f() { crate::c::g() }\nmod tests { use super::super::e::*; }";
    let file = SourceFile { path: "top/a.rs".into(), text: text.into() };
    let paths: Vec<_> = paths_in(&file).iter().map(|path| path.join("::")).collect();
    assert_eq!(paths, ["top", "top::b::X", "top::b::Y", "c::g", "top::e::*"]);
}
