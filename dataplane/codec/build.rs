//! Links the system's Opus library, or says which package holds it.

fn main() {
    if pkg_config::probe_library("opus").is_err() {
        println!(
            "cargo::error=opus was not found. On Debian or Ubuntu, run `apt-get install libopus-dev pkg-config`."
        );
    }
}
