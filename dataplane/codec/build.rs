//! Links the system's Opus and AMR-NB libraries, or says which packages hold them.

fn main() {
    for (library, package) in [("opus", "libopus-dev"), ("opencore-amrnb", "libopencore-amrnb-dev")]
    {
        if pkg_config::probe_library(library).is_err() {
            println!(
                "cargo::error={library} was not found. On Debian or Ubuntu, run `apt-get install {package} pkg-config`."
            );
        }
    }
}
