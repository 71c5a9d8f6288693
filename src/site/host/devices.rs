//! What each of DPDK's devices needs of this machine: its driver, its binding and its firmware.

use super::tuning::add_to_kernel_line;
use super::{Finding, entries, read};
use std::ops::RangeInclusive;
use std::path::Path;
use talkplane_dataplane::port::dpdk::{Arguments, DeviceArguments, driver_folder, unread_queues};

pub(super) const PCI: &str = "/sys/bus/pci/devices";
/// How the PCI class of a network controller begins.
const NETWORK_CLASS: &str = "0x02";
const LIST_NICS: &str = "lspci -D | grep Ethernet  # and name one of these in media.eal";
/// The kernel drivers that hand a device over to DPDK.
const PASS_THROUGH: [&str; 3] = ["vfio-pci", "uio_pci_generic", "igb_uio"];
/// Each kernel driver, and DPDK's for the same devices.
const BY_KERNEL_DRIVER: [(&str, &str); 17] = [
    ("bnxt_en", "bnxt"),
    ("e1000", "e1000"),
    ("e1000e", "e1000"),
    ("ena", "ena"),
    ("enic", "enic"),
    ("gve", "gve"),
    ("i40e", "i40e"),
    ("iavf", "iavf"),
    ("ice", "ice"),
    ("igb", "e1000"),
    ("igbvf", "e1000"),
    ("igc", "igc"),
    ("ixgbe", "ixgbe"),
    ("ixgbevf", "ixgbe"),
    ("mlx4_core", "mlx4"),
    ("mlx5_core", "mlx5"),
    ("qede", "qede"),
];
/// DPDK's driver by PCI vendor and device, for a kernel that does not say.
const BY_ID: [(u16, RangeInclusive<u16>, &str); 8] = [
    (0x14e4, 0x16c0..=0x1809, "bnxt"),
    (0x15ad, 0x07b0..=0x07b0, "vmxnet3"),
    (0x15b3, 0x1013..=0xffff, "mlx5"),
    (0x1af4, 0x1000..=0x1041, "virtio"),
    (0x1d0f, 0xec20..=0xec21, "ena"),
    (0x8086, 0x1591..=0x159b, "ice"),
    (0x8086, 0x1889..=0x1889, "iavf"),
    (0x8086, 0x154c..=0x154c, "iavf"),
];
/// The virtual devices' drivers, as their names begin after `net_`.
const VIRTUAL: [&str; 8] = ["af_packet", "af_xdp", "bond", "memif", "null", "pcap", "ring", "tap"];

/// How a device is reached, which decides what rights it takes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    Vfio,
    /// Through the kernel's driver and its RDMA verbs, as NVIDIA's NICs are.
    Verbs,
    PacketSocket,
    XdpSocket,
}

/// The kernel driver that a PCI device is bound to.
fn binding_of(address: &str) -> String {
    let link = std::fs::read_link(format!("{PCI}/{address}/driver")).unwrap_or_default();
    link.file_name().unwrap_or_default().to_string_lossy().into()
}

/// The name of DPDK's driver for a device, if it is a known one.
fn driver_of(device: &DeviceArguments) -> Option<&'static str> {
    if device.is_virtual {
        let name = device.name.strip_prefix("net_")?;
        return VIRTUAL.into_iter().find(|driver| name.starts_with(driver));
    }
    let matching =
        |kernel: &str| BY_KERNEL_DRIVER.iter().find(|own| own.0 == kernel).map(|own| own.1);
    let id = |file| {
        u16::from_str_radix(read(format!("{PCI}/{}/{file}", device.name)).strip_prefix("0x")?, 16)
            .ok()
    };
    matching(&binding_of(&device.name)).or_else(|| {
        let (vendor, model) = (id("vendor")?, id("device")?);
        let known = BY_ID.iter().find(|own| own.0 == vendor && own.1.contains(&model));
        known.map(|own| own.2).or_else(|| {
            let aliases =
                read(format!("/lib/modules/{}/modules.alias", read("/proc/sys/kernel/osrelease")));
            let start = format!("alias pci:v{vendor:08X}d{model:08X}");
            let mut lines = aliases.lines().filter(|line| line.starts_with(&start));
            lines.find_map(|line| matching(line.rsplit(' ').next()?))
        })
    })
}

pub(super) fn access_to(device: &DeviceArguments) -> Option<Access> {
    match driver_of(device) {
        Some("mlx4" | "mlx5") => Some(Access::Verbs),
        Some("af_packet") => Some(Access::PacketSocket),
        Some("af_xdp") => Some(Access::XdpSocket),
        _ => (!device.is_virtual).then_some(Access::Vfio),
    }
}

pub(super) fn findings(eal: &Arguments) -> Vec<Finding> {
    let mut findings = Vec::new();
    for device in eal.devices().iter().filter(|device| device.is_virtual || !eal.has("--no-pci")) {
        let (name, driver) = (&device.name, driver_of(device));
        if !device.is_virtual && !Path::new(PCI).join(name).exists() {
            findings.push((format!("there is no PCI device {name}"), LIST_NICS.into()));
            continue;
        }
        if let Some(finding) = other_kind(device).or_else(|| unknown_driver(device, eal)) {
            findings.push(finding);
            continue;
        }
        let mut own =
            Vec::from_iter(driver.filter(|_| !eal.has("-d")).and_then(|own| library(name, own)));
        match access_to(device) {
            Some(Access::Vfio) => own.extend(vfio(name)),
            Some(Access::Verbs) => own.extend(verbs(name, driver.unwrap_or_default())),
            _ => own.extend(interface(device).or_else(|| unread_queues(device))),
        }
        own.extend(driver.filter(|&driver| driver == "ice").and_then(|_| ice_package(device)));
        own.retain(|finding| !findings.contains(finding));
        findings.extend(own);
    }
    findings
}

/// Finds that a PCI device is no NIC. A mistyped address must not have a disk taken from the kernel.
fn other_kind(device: &DeviceArguments) -> Option<Finding> {
    let class = read(format!("{PCI}/{}/class", device.name));
    let what = format!("{} is not a network device", device.name);
    (!class.is_empty() && !class.starts_with(NETWORK_CLASS)).then(|| (what, LIST_NICS.into()))
}

/// Finds that a virtual device is named after no driver, whether installed or known to us.
fn unknown_driver(device: &DeviceArguments, eal: &Arguments) -> Option<Finding> {
    let (name, files) = (device.name.strip_prefix("net_")?, entries(driver_folder()));
    let mut installed =
        files.iter().filter_map(|file| file.strip_prefix("librte_net_")?.split('.').next());
    let is_known = driver_of(device).is_some() || installed.any(|own| name.starts_with(own));
    let what = format!("DPDK has no driver for {}", device.name);
    let remedy = format!("ls {}  # and name one of these in media.eal", driver_folder());
    (!is_known && !files.is_empty() && !eal.has("-d")).then_some((what, remedy))
}

/// Finds that DPDK's driver is not installed. Debian names each package after its library and that one's version.
fn library(device: &str, driver: &str) -> Option<Finding> {
    let (files, version) = (entries(driver_folder()), driver_folder().rsplit_once("pmds-")?.1);
    let dash = if driver.ends_with(|last: char| last.is_ascii_digit()) { "-" } else { "" };
    let package =
        format!("librte-net-{}{dash}{}", driver.replace('_', "-"), version.split('.').next()?);
    let is_there = files.iter().any(|file| file.starts_with(&format!("librte_net_{driver}.so")));
    let what = format!("DPDK's {driver} driver, which {device} needs, is not installed");
    (!is_there).then(|| (what, format!("apt-get install {package}")))
}

fn vfio(device: &str) -> Vec<Finding> {
    let binding = binding_of(device);
    let is_fit = PASS_THROUGH.contains(&&*binding);
    let goes_without = read("/sys/module/vfio/parameters/enable_unsafe_noiommu_mode") == "Y";
    let lacks_iommu = entries("/sys/class/iommu").is_empty() && !goes_without;
    // Without an IOMMU the binding can only be noted for the next boot.
    let later = if lacks_iommu { "--noprobe " } else { "" };
    let checks = [
        (
            (!is_fit || binding == "vfio-pci") && lacks_iommu,
            "the IOMMU is off, here or in the firmware".into(),
            add_to_kernel_line("iommu", "intel_iommu=on iommu=pt"),
        ),
        (
            !is_fit && !Path::new("/sys/module/vfio_pci").exists(),
            "VFIO is not loaded".into(),
            "modprobe vfio-pci && echo vfio-pci > /etc/modules-load.d/talkplane-vfio.conf".into(),
        ),
        (
            !is_fit,
            format!("{device} is not bound to VFIO; binding it takes it away from the kernel"),
            format!(
                "driverctl {later}set-override {device} vfio-pci  # dpdk-devbind.py --bind=vfio-pci {device} would not outlast a reboot"
            ),
        ),
    ];
    checks
        .into_iter()
        .filter(|(fails, ..)| *fails)
        .map(|(_, what, remedy)| (what, remedy))
        .collect()
}

fn verbs(device: &str, driver: &str) -> Option<Finding> {
    if binding_of(device) != format!("{driver}_core") {
        let what = format!("{device} must stay bound to {driver}_core, with which DPDK shares it");
        return Some((what, format!("driverctl set-override {device} {driver}_core")));
    }
    let modules = format!("ib_uverbs {driver}_ib");
    let remedy = format!(
        "modprobe -a {modules} && printf '%s\\n' {modules} > /etc/modules-load.d/talkplane-rdma.conf"
    );
    let has_verbs = Path::new(&format!("{PCI}/{device}/infiniband_verbs")).exists();
    (!has_verbs).then(|| (format!("the kernel offers no RDMA verbs for {device}"), remedy))
}

/// Finds that a kernel interface is missing.
fn interface(device: &DeviceArguments) -> Option<Finding> {
    let name = device.option("iface").filter(|_| access_to(device).is_some())?;
    let remedy = "ip -brief link  # and name one of these in media.eal";
    let is_there = read("/proc/thread-self/net/dev")
        .lines()
        .any(|line| line.trim().starts_with(&format!("{name}:")));
    (!is_there).then(|| (format!("there is no interface {name}"), remedy.into()))
}

/// Finds that the package for an E810's packet pipeline is missing, without which its driver refuses it.
fn ice_package(device: &DeviceArguments) -> Option<Finding> {
    let folders = ["/lib/firmware/updates/intel/ice/ddp", "/lib/firmware/intel/ice/ddp"];
    let is_package = |file: String| ["ice.pkg", "ice.pkg.xz"].contains(&&*file);
    let is_there = folders.into_iter().flat_map(entries).any(is_package);
    let what = format!("{} needs the firmware {}/ice.pkg", device.name, folders[1]);
    let remedy =
        "apt-get install firmware-misc-nonfree  # on Ubuntu, unpack ice.pkg from linux-firmware";
    (!is_there && device.option("safe-mode-support") != Some("1")).then(|| (what, remedy.into()))
}
