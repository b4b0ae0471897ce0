//! The lab's command line. `netns-lab/run` builds and starts it.

fn main() -> std::process::ExitCode {
    netns_lab::cli::main()
}
