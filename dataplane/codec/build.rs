//! Links the system's Opus and AMR-NB libraries, or says which packages hold them.

fn main() {
    for (library, package) in [("opus", "libopus-dev"), ("opencore-amrnb", "libopencore-amrnb-dev")]
    {
        // The system's folder would come before that of a DPDK which is installed elsewhere.
        if pkg_config::Config::new().print_system_libs(false).probe(library).is_err() {
            println!(
                "cargo::error={library} was not found. On Debian or Ubuntu, run `apt-get install {package} pkg-config`."
            );
        }
    }
}
