fn main() -> std::process::ExitCode {
    colestore_node::commands::main()
}
