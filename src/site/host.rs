//! Whether this machine suits a site. Each finding comes with the command that mends it.

use super::Driver;
use std::path::Path;

const PCI: &str = "/sys/bus/pci/devices";
const HUGE_PAGES: &str = "/sys/kernel/mm/hugepages";
/// How many pages of 2 MB DPDK itself needs, and how many each worker's buffers do.
const PAGES: (usize, usize) = (128, 32);
/// The kernel drivers that share a device with DPDK, or hand it over.
const FIT_DRIVERS: [&str; 4] = ["vfio-pci", "mlx5_core", "mlx4_core", "uio_pci_generic"];

fn read(path: impl AsRef<Path>) -> String {
    std::fs::read_to_string(path).unwrap_or_default().trim().into()
}

fn entries(folder: impl AsRef<Path>) -> Vec<String> {
    std::fs::read_dir(folder)
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.file_name().to_string_lossy().into())
        .collect()
}

/// Reads a list such as `0-3,8`.
fn cores_in(path: impl AsRef<Path>) -> Vec<usize> {
    let range = |range: &str| {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        Some(first.parse().ok()?..=last.parse().ok()?)
    };
    read(path).split(',').filter_map(range).flatten().collect()
}

fn list(cores: &[usize]) -> String {
    cores.iter().map(ToString::to_string).collect::<Vec<_>>().join(",")
}

fn add_to_kernel_line(options: &str) -> String {
    format!(
        "echo 'GRUB_CMDLINE_LINUX=\"$GRUB_CMDLINE_LINUX {options}\"' >> /etc/default/grub && update-grub && reboot"
    )
}

/// The PCI devices that DPDK's arguments allow, with their domains.
fn devices(eal: &[String]) -> Vec<String> {
    let words: Vec<_> = eal.iter().flat_map(|word| word.splitn(2, '=')).collect();
    let named = words
        .windows(2)
        .filter(|pair| ["-a", "--allow"].contains(&pair[0]))
        .filter_map(|pair| pair[1].split(',').next());
    named
        .map(
            |name| {
                if name.matches(':').count() == 1 { format!("0000:{name}") } else { name.into() }
            },
        )
        .collect()
}

/// What is amiss, and what to run as root.
pub(super) fn findings(
    media: &talkplane_dataplane::Settings,
    driver: &Driver,
) -> Vec<(String, String)> {
    let mut findings = Vec::new();
    let cores: Vec<_> = media.cores.iter().chain(&media.mixer_cores).copied().collect();
    let online = cores_in("/sys/devices/system/cpu/online");
    for core in cores.iter().filter(|core| !online.is_empty() && !online.contains(core)) {
        let switch = format!("/sys/devices/system/cpu/cpu{core}/online");
        let remedy = if Path::new(&switch).exists() {
            format!("echo 1 > {switch}")
        } else {
            "lscpu --extended  # and choose from these in media.cores".into()
        };
        findings.push((
            format!("core {core} is not online; those that are: {}", list(&online)),
            remedy,
        ));
    }
    // Only a site that drives a NIC has to give up whole cores and pages.
    let Some(eal) = driver.eal() else { return findings };
    let (devices, has) = (devices(eal), |option: &str| eal.iter().any(|word| word == option));
    let node = devices
        .iter()
        .find_map(|device| read(format!("{PCI}/{device}/numa_node")).parse::<usize>().ok());
    if !has("--no-huge") {
        findings.extend(huge_pages(node, media.cores.len()));
    }
    if has("--no-pci") {
        return findings;
    }
    findings.extend(devices.iter().flat_map(|device| binding(device)));

    let isolated = cores_in("/sys/devices/system/cpu/isolated");
    if !media.cores.iter().all(|core| isolated.contains(core)) {
        let options = ["isolcpus", "nohz_full", "rcu_nocbs"]
            .map(|option| format!("{option}={}", list(&cores)))
            .join(" ");
        findings.push((
            "the kernel may run other work on the workers' cores".into(),
            add_to_kernel_line(&options),
        ));
    }
    if !online.is_empty() && online.iter().all(|core| cores.contains(core)) {
        findings.push((
            "no core is left for the control plane".into(),
            "lscpu --extended  # and leave one out of media.cores and media.mixer_cores".into(),
        ));
    }
    let near = node
        .map(|node| cores_in(format!("/sys/devices/system/node/node{node}/cpulist")))
        .unwrap_or_default();
    if let Some(core) = media.cores.iter().find(|core| !near.is_empty() && !near.contains(core)) {
        let remedy = format!(
            "cat /sys/devices/system/node/node{}/cpulist  # and choose from these in media.cores",
            node.unwrap_or(0)
        );
        findings.push((format!("core {core} is not on the NIC's NUMA node"), remedy));
    }
    findings
}

fn huge_pages(node: Option<usize>, workers: usize) -> Option<(String, String)> {
    let folder = node
        .map_or(HUGE_PAGES.into(), |node| format!("/sys/devices/system/node/node{node}/hugepages"));
    let in_small_pages = |size: &String| {
        let kilobytes: usize = size.strip_prefix("hugepages-")?.strip_suffix("kB")?.parse().ok()?;
        Some(
            read(format!("{folder}/{size}/nr_hugepages")).parse::<usize>().ok()? * kilobytes / 2048,
        )
    };
    let (reserved, needed) = (
        entries(&folder).iter().filter_map(in_small_pages).sum::<usize>(),
        PAGES.0 + PAGES.1 * workers,
    );
    let remedy = format!("echo {needed} > {folder}/hugepages-2048kB/nr_hugepages");
    (reserved < needed).then(|| {
        (
            format!(
                "{} MB of huge pages are reserved, and {} MB are advised",
                2 * reserved,
                2 * needed
            ),
            remedy,
        )
    })
}

fn binding(device: &str) -> Vec<(String, String)> {
    if !Path::new(PCI).join(device).exists() {
        return vec![(
            format!("there is no PCI device {device}"),
            "lspci -D | grep Ethernet  # and name one of these in media.eal".into(),
        )];
    }
    let link = std::fs::read_link(format!("{PCI}/{device}/driver")).unwrap_or_default();
    let driver = link.file_name().unwrap_or_default().to_string_lossy();
    let (is_fit, is_vfio) = (FIT_DRIVERS.contains(&&*driver), driver == "vfio-pci");
    let checks = [
        (
            (!is_fit || is_vfio) && entries("/sys/class/iommu").is_empty(),
            "the IOMMU is off, here or in the firmware".into(),
            add_to_kernel_line("intel_iommu=on iommu=pt"),
        ),
        (
            !is_fit && !Path::new("/sys/module/vfio_pci").exists(),
            "VFIO is not loaded".into(),
            "modprobe vfio-pci".into(),
        ),
        (
            !is_fit,
            format!("{device} is not bound to VFIO; binding it takes it away from the kernel"),
            format!("dpdk-devbind.py --bind=vfio-pci {device}"),
        ),
    ];
    checks
        .into_iter()
        .filter(|(fails, ..)| *fails)
        .map(|(_, what, remedy)| (what, remedy))
        .collect()
}
