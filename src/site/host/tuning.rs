//! The huge pages and the cores that DPDK's workers need, on each NIC's NUMA node.

use super::devices::PCI;
use super::{Finding, cores_in, entries, list, read};
use std::collections::BTreeMap;
use talkplane_dataplane::port::dpdk::Arguments;
use talkplane_dataplane::{Nic, Settings};

const NODES: &str = "/sys/devices/system/node";
/// How many pages of 2 MB DPDK itself needs, and how many each worker's buffers do.
const PAGES: (usize, usize) = (128, 32);

/// The command that adds to the kernel's command line, in a file of its own for each `topic`.
pub(super) fn add_to_kernel_line(topic: &str, options: &str) -> String {
    format!(
        "echo 'GRUB_CMDLINE_LINUX=\"$GRUB_CMDLINE_LINUX {options}\"' > /etc/default/grub.d/talkplane-{topic}.cfg && update-grub  # and reboot"
    )
}

/// A NIC's NUMA node. A bond's is that of its first member.
fn node_of(nic: &Nic, eal: &Arguments) -> Option<usize> {
    let names = match nic.device.as_ref().and_then(|name| eal.device(name)) {
        Some(bond) if bond.is_bond() => bond.members(),
        Some(device) => vec![device.name.clone()],
        None => eal.devices().iter().map(|device| device.name.clone()).collect(),
    };
    names.iter().find_map(|name| read(format!("{PCI}/{name}/numa_node")).parse().ok())
}

pub(super) fn huge_pages(media: &Settings, eal: &Arguments) -> Vec<Finding> {
    let mut workers = BTreeMap::new();
    for nic in media.nics().filter(|_| !eal.has("--no-huge")) {
        *workers.entry(node_of(&nic, eal)).or_default() += nic.workers.len();
    }
    workers.into_iter().filter_map(|(node, workers)| huge_pages_on(node, workers)).collect()
}

fn huge_pages_on(node: Option<usize>, workers: usize) -> Option<Finding> {
    let (folder, place) = match node {
        Some(node) => (format!("{NODES}/node{node}/hugepages"), format!("node{node}")),
        None => ("/sys/kernel/mm/hugepages".into(), "pages".into()),
    };
    let in_small_pages = |size: &String| {
        let kilobytes: usize = size.strip_prefix("hugepages-")?.strip_suffix("kB")?.parse().ok()?;
        Some(
            read(format!("{folder}/{size}/nr_hugepages")).parse::<usize>().ok()? * kilobytes / 2048,
        )
    };
    let reserved: usize = entries(&folder).iter().filter_map(in_small_pages).sum();
    let (needed, count) =
        (PAGES.0 + PAGES.1 * workers, format!("{folder}/hugepages-2048kB/nr_hugepages"));
    let what = format!(
        "{} MB of huge pages are reserved, and {} MB are advised",
        2 * reserved,
        2 * needed
    );
    let remedy = format!(
        "echo 'w {count} - - - - {needed}' > /etc/tmpfiles.d/talkplane-{place}.conf && echo {needed} > {count}"
    );
    (reserved < needed).then_some((what, remedy))
}

/// Only a site that drives a NIC has to give up whole cores.
pub(super) fn cores(media: &Settings, eal: &Arguments) -> Vec<Finding> {
    let mut findings = Vec::new();
    if eal.has("--no-pci") {
        return findings;
    }
    let cores = [&media.cores[..], &media.mixer_cores].concat();
    let [online, isolated] =
        ["online", "isolated"].map(|set| cores_in(format!("/sys/devices/system/cpu/{set}")));
    if !media.cores.iter().all(|core| isolated.contains(core)) {
        let options = ["isolcpus", "nohz_full", "rcu_nocbs"]
            .map(|option| format!("{option}={}", list(&cores)));
        findings.push((
            "the kernel may run other work on the workers' cores".into(),
            add_to_kernel_line("cores", &options.join(" ")),
        ));
    }
    if !online.is_empty() && online.iter().all(|core| cores.contains(core)) {
        findings.push((
            "no core is left for the control plane".into(),
            "lscpu --extended  # and leave one out of media.cores and media.mixer_cores".into(),
        ));
    }
    for nic in media.nics() {
        let Some(file) = node_of(&nic, eal).map(|node| format!("{NODES}/node{node}/cpulist"))
        else {
            continue;
        };
        let (near, own) = (cores_in(&file), media.cores.get(nic.workers).unwrap_or_default());
        if let Some(core) = own.iter().find(|core| !near.is_empty() && !near.contains(core)) {
            let remedy = format!("cat {file}  # and choose that NIC's cores from these");
            findings.push((format!("core {core} is not on the NIC's NUMA node"), remedy));
        }
    }
    findings
}
