//! The `colestore` command.

fn main() -> std::process::ExitCode {
    colestore::cli_main()
}
