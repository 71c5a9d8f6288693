//! Links the system's codec libraries, or says which packages hold them.

fn main() {
    for (library, package) in [
        ("opencore-amrwb", "libopencore-amrwb-dev"),
        ("vo-amrwbenc", "libvo-amrwbenc-dev"),
        ("opus", "libopus-dev"),
    ] {
        if pkg_config::probe_library(library).is_err() {
            println!(
                "cargo::error={library} was not found. On Debian or Ubuntu, run `apt-get install {package} pkg-config`."
            );
        }
    }
}
