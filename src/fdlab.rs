//! The `fdlab` program: the laboratory, with a copy of the node so that it runs on its own.

fn main() -> std::process::ExitCode {
    let mut words: Vec<_> = std::env::args_os().skip(1).collect();
    if words.first().is_some_and(|word| word == "node") {
        kvnode::node::main(words.split_off(1))
    } else {
        fdlab::main(words)
    }
}
