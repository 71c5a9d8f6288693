//! DPDK's `net_bonding` driver, which makes one port of several.

use crate::device::lock;
use crate::ethdev::{Ethdev, is_running};
use crate::{Eal, Error, check, sys};
use std::ffi::CString;
use std::sync::Mutex;

pub(crate) const DRIVER: &str = "net_bonding";

/// Each member's name after its bond's, whether it is there or not. DPDK does not mark members as owned.
static MEMBERS: Mutex<Vec<(String, String)>> = Mutex::new(Vec::new());

pub(crate) fn has_member(name: &str) -> bool {
    lock(&MEMBERS).iter().any(|(_, member)| member == name)
}

/// How many members a bond was meant to have.
pub(crate) fn full_size(name: &str) -> usize {
    lock(&MEMBERS).iter().filter(|(bond, _)| bond == name).count()
}

pub(crate) fn create(
    eal: Eal,
    name: &str,
    members: &[String],
    options: &[String],
) -> Result<(), Error> {
    let found = eal.devices();
    let (present, missing): (Vec<_>, Vec<_>) = members.iter().partition(|own| found.contains(own));
    if present.is_empty() {
        return Err(Error::NoDevice);
    }
    missing
        .iter()
        .for_each(|member| tracing::error!(bond = name, "the bond starts without {member}"));
    let is_missing = |primary: &str| missing.iter().any(|member| *member == primary);
    let options =
        options.iter().filter(|own| !own.strip_prefix("primary=").is_some_and(is_missing));
    lock(&MEMBERS).extend(members.iter().map(|member| (name.into(), member.clone())));

    let key = str::from_utf8(sys::TP_BOND_MEMBER_KEY).unwrap_or_default().trim_end_matches('\0');
    let named = present.iter().map(|member| format!("{key}={member}"));
    let arguments = Vec::from_iter(options.cloned().chain(named)).join(",");
    let for_c = |text: &str| CString::new(text).map_err(|_| Error::Argument(text.into()));
    let (name, arguments) = (for_c(name)?, for_c(&arguments)?);
    // SAFETY: DPDK is initialised, and copies both strings.
    let status = unsafe { sys::rte_vdev_init(name.as_ptr(), arguments.as_ptr()) };
    // Its failures are not all error numbers, and it logs the cause.
    check("make the bond", if status == 0 { 0 } else { -libc::EINVAL })
}

/// A bond. Its functions are control functions, as an [`Ethdev`]'s are.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Bond {
    port: u16,
    mode: i32,
}

impl Bond {
    /// Has a bond take its members, which it does when it is first configured. Only then does it know
    /// what it can do.
    pub(crate) fn assemble(ethdev: Ethdev) -> Result<Self, Error> {
        ethdev.configure(1, &sys::rte_eth_conf::default())?;
        // SAFETY: takes only the port's number.
        let mode = unsafe { sys::rte_eth_bond_mode_get(ethdev.id()) };
        Ok(Self { port: ethdev.id(), mode })
    }

    pub(crate) fn is_lacp(self) -> bool {
        self.mode == sys::TP_BOND_LACP
    }

    pub(crate) fn members(self) -> Vec<Ethdev> {
        self.list(false)
    }

    /// The members that could carry frames now.
    pub(crate) fn members_up(self) -> Vec<Ethdev> {
        let is_up = |member: &Ethdev| {
            let interface = member.info().ok().and_then(|info| info.kernel_interface());
            // SAFETY: takes only numbers, and checks them.
            let is_agreed =
                !self.is_lacp() || unsafe { sys::tp_bond_distributes(self.port, member.id()) != 0 };
            is_agreed && interface.is_none_or(is_running)
        };
        self.list(true).into_iter().filter(is_up).collect()
    }

    /// The members that do carry frames, out of those that are `up`.
    ///
    /// An active-backup bond is failed over here if its driver cannot see its member's link.
    pub(crate) fn members_in_use(self, up: &[Ethdev]) -> Vec<Ethdev> {
        let Some(&backup) = up.first().filter(|_| self.mode == sys::TP_BOND_ACTIVE_BACKUP) else {
            return up.into();
        };
        // SAFETY: both take only numbers, and check them.
        unsafe {
            let active = Ethdev(sys::rte_eth_bond_primary_get(self.port) as u16);
            if up.contains(&active) {
                return vec![active];
            }
            sys::rte_eth_bond_primary_set(self.port, backup.id());
        }
        vec![backup]
    }

    /// Keeps the bond's address when the member that it was taken from leaves.
    pub(crate) fn keep_mac(self, addr_bytes: [u8; 6]) -> Result<(), Error> {
        let mut mac = sys::rte_ether_addr { addr_bytes };
        // SAFETY: DPDK copies the address.
        let status = unsafe { sys::rte_eth_bond_mac_address_set(self.port, &mut mac) };
        check("set the bond's address", status)
    }

    pub(crate) fn remove(self, member: Ethdev) -> Result<(), Error> {
        // SAFETY: takes only numbers. No queue is in use.
        check("take a member out of the bond", unsafe {
            sys::tp_bond_remove(self.port, member.id())
        })
    }

    /// Adds a member, which a running bond configures and starts.
    pub(crate) fn add(self, member: Ethdev) -> Result<(), Error> {
        // SAFETY: takes only numbers. No queue is in use.
        check("put a member back into the bond", unsafe {
            sys::tp_bond_add(self.port, member.id())
        })
    }

    fn list(self, only_active: bool) -> Vec<Ethdev> {
        let mut ports = [0; sys::RTE_MAX_ETHPORTS as usize];
        // SAFETY: the array has the stated room.
        let count = unsafe {
            sys::tp_bond_members(
                self.port,
                only_active.into(),
                ports.as_mut_ptr(),
                ports.len() as u16,
            )
        };
        ports.into_iter().take(count.try_into().unwrap_or(0)).map(Ethdev).collect()
    }
}
