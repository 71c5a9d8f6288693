//! Generates bindings to the system's DPDK, and compiles wrappers for its inline functions.

use std::error::Error;
use std::path::PathBuf;
use std::process::{Command, ExitCode};

const FUNCTIONS: &str = "tp_.*|rte_(eal_init|version|strerror|socket_id|thread_(un)?register\
    |pktmbuf_(pool_create|free(_bulk)?)|mempool_(get_bulk|avail_count)|flow_(create|flush)\
    |ring_(create|mp_enqueue|sc_dequeue_burst)\
    |eth_(find_next_owned_by|macaddr_get|allmulticast_enable|stats_get|[rt]x_queue_setup|[rt]x_burst\
    |tx_prepare|bond_(mode_get|primary_[gs]et|mac_address_set)\
    |dev_(info_get|get_name_by_port|configure|adjust_nb_rx_tx_desc|socket_id|start|stop|close|reset\
    |is_removed|callback_register|vlan_filter|set_mc_addr_list|default_mac_addr_set))\
    |vdev_init|dev_(event_callback_register|remove))";
const LIBRARIES: [&str; 8] = [
    "rte_net_bond",
    "rte_bus_vdev",
    "rte_ethdev",
    "rte_mbuf",
    "rte_mempool",
    "rte_ring",
    "rte_timer",
    "rte_eal",
];

const NO_DPDK: &str = "DPDK 22.11 or later was not found. On Debian or Ubuntu, run \
    `apt-get install libdpdk-dev libclang-dev pkg-config`. For a server that uses only kernel \
    sockets, build with `--no-default-features`.";
const NO_LIBCLANG: &str = "libclang, which reads DPDK's headers, could not be used. On Debian or \
    Ubuntu, run `apt-get install libclang-dev`.";

fn main() -> ExitCode {
    println!("cargo::rerun-if-changed=wrapper.h");
    match generate() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            println!("cargo::error={error}");
            ExitCode::FAILURE
        }
    }
}

fn generate() -> Result<(), Box<dyn Error>> {
    let mut probe = pkg_config::Config::new();
    let dpdk = probe
        .atleast_version("22.11")
        .cargo_metadata(false)
        // The system's folder may hold another release, and must not be searched first.
        .print_system_libs(false)
        .probe("libdpdk")
        .map_err(|_| NO_DPDK)?;
    // The crate drops `-include` and `-march`, both of which DPDK's headers need.
    let flags = Command::new("pkg-config").args(["--cflags", "libdpdk"]).output()?.stdout;
    let flags: Vec<&str> = std::str::from_utf8(&flags)?.split_whitespace().collect();

    let out = PathBuf::from(std::env::var("OUT_DIR")?);
    let builder = || {
        bindgen::builder()
            .header("wrapper.h")
            .clang_args(&flags)
            .allowlist_function(FUNCTIONS)
            .allowlist_var("TP_.*|RING_F_.*|RTE_MAX_ETHPORTS|RTE_ETH_NAME_MAX_LEN|RTE_EAL_PMD_PATH")
            .allowlist_type("rte_flow_item_udp|rte_flow_action_queue")
            .opaque_type("rte_mbuf|rte_mempool|rte_ring")
            .derive_default(true)
            .prepend_enum_name(false)
            .generate_comments(false)
            .wrap_static_fns(true)
            .wrap_static_fns_path(out.join("inline"))
            .parse_callbacks(Box::new(bindgen::CargoCallbacks::new()))
            .generate()
    };
    // bindgen panics when it cannot load libclang.
    std::panic::catch_unwind(builder)
        .map_err(|_| NO_LIBCLANG)??
        .write_to_file(out.join("dpdk.rs"))?;

    let mut wrappers = cc::Build::new();
    wrappers.file(out.join("inline.c")).include(".").opt_level(3).warnings(false).flags(&flags);
    wrappers.try_compile("talkplane_dpdk_inline")?;

    for path in dpdk.link_paths {
        println!("cargo::rustc-link-search=native={}", path.display());
    }
    for library in LIBRARIES {
        println!("cargo::rustc-link-lib={library}");
    }
    Ok(())
}
