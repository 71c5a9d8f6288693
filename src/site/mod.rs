//! The site file: reading it, and turning it into the two planes' settings.

mod media;
mod report;
mod schema;

use anyhow::{Context, Result, anyhow, bail};
use report::{Report, fault};
use std::path::Path;
use talkplane_controlplane::directory::{Directory, Fault, Id, Place, Tables, player_sdp};
use talkplane_controlplane::{self as control, ApiSettings};
use talkplane_dataplane::{self as dataplane, DataPlane};

pub enum Driver {
    Socket,
    /// With DPDK's arguments.
    #[cfg(feature = "dpdk")]
    Dpdk(Vec<String>),
}

pub struct Site {
    pub control: control::Settings,
    pub directory: Directory,
    pub media: dataplane::Settings,
    pub driver: Driver,
    /// Settings that are valid, but do not do what one might think.
    pub warnings: Vec<String>,
}

impl Site {
    /// The error gives the line, key and remedy of each mistake.
    pub fn load(path: &Path) -> Result<Self> {
        let bytes =
            std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
        Self::parse(&path.display().to_string(), &bytes)
            .map_err(|mistakes| anyhow!(mistakes.join("\nerror: ")))
    }

    fn parse(name: &str, bytes: &[u8]) -> Result<Self, Vec<String>> {
        let report = Report::new(name, bytes).map_err(|mistake| vec![mistake])?;
        let file: schema::File = report.deserialize().map_err(|mistake| vec![mistake])?;
        let (mut faults, mut warnings) = (Vec::new(), Vec::new());
        if file.state.is_some() {
            warnings.push(fault(
                &["state"],
                "nothing is stored yet, so clients register again after a restart",
            ));
        }
        let control = control_settings(&file, &mut faults);
        let media = file.media.settings(&mut faults, &mut warnings);
        let mut tables = Tables::default();
        (tables.users, tables.groups, tables.aliases) = (file.user, file.group, file.alias);
        (tables.partners, tables.ad_hoc) = (file.partner, file.adhoc);
        let directory =
            Directory::new(&file.domain, tables).map_err(|more| faults.extend(more)).ok();
        if let (Some((media, _)), Some(directory)) = (&media, &directory) {
            let is_served = |ipv4| media.addresses.iter().any(|own| own.addr().is_ipv4() == ipv4);
            let stranded =
                directory.bearers().filter(|bearer| !is_served(bearer.address.is_ipv4()));
            faults.extend(stranded.map(|bearer| {
                fault(
                    &["media", "address"],
                    &format!(
                        "{} is multicast to {}; add an address of that IP version",
                        bearer.group, bearer.address
                    ),
                )
            }));
        }
        for (index, Place(protocol, address)) in
            directory.iter().flat_map(Directory::partner_addresses).enumerate()
        {
            if !control
                .listen
                .iter()
                .any(|(own, local)| *own == protocol && local.is_ipv4() == address.is_ipv4())
            {
                let remedy = format!("add a {protocol} address of its IP version to sip.listen");
                faults.push(fault(&["partner", &index.to_string(), "address"], &remedy));
            }
        }
        match (media, directory) {
            (Some((media, driver)), Some(directory)) if faults.is_empty() => {
                Ok(Self { control, directory, media, driver, warnings: report.describe(&warnings) })
            }
            _ => Err(report.describe(&faults)),
        }
    }
}

fn control_settings(file: &schema::File, faults: &mut Vec<Fault>) -> control::Settings {
    let sip = &file.sip;
    let mut settings = control::Settings::new(
        file.domain.0.clone(),
        sip.listen.iter().map(|listen| (listen.0, listen.1)).collect(),
    );
    settings.trusted = sip.trusted.iter().map(|address| address.0).collect();
    settings.session_expires = sip.session_expires.map_or(settings.session_expires, |span| span.0);
    settings.min_session_expires =
        sip.min_session_expires.map_or(settings.min_session_expires, |span| span.0);
    settings.api =
        file.api.as_ref().map(|api| ApiSettings { listen: api.listen.0, token: api.token.clone() });

    settings.location_interval = sip.location_interval.map(|span| span.0);
    let schema::PerTier { normal, imminent_peril, emergency } = &sip.resource_priority;
    for (value, given) in
        settings.resource_priority.iter_mut().zip([normal, imminent_peril, emergency])
    {
        given.iter().for_each(|given| value.clone_from(&given.0));
    }

    if settings.location_interval.is_some_and(|interval| interval.as_secs() == 0) {
        faults.push(fault(&["sip", "location_interval"], "write at least \"1s\", or remove it"));
    }
    if sip.listen.is_empty() {
        faults.push(fault(
            &["sip", "listen"],
            "the list is empty; add an address such as \"udp:127.0.0.1:5060\"",
        ));
    }
    if settings.min_session_expires.as_secs() == 0 {
        faults.push(fault(&["sip", "min_session_expires"], "write at least \"1s\""));
    } else if settings.session_expires < settings.min_session_expires {
        let key =
            if sip.session_expires.is_some() { "session_expires" } else { "min_session_expires" };
        faults.push(fault(
            &["sip", key],
            "session_expires is below min_session_expires; change one of them",
        ));
    }
    settings
}

/// `talkplane check`.
pub fn check(path: &Path) -> Result<()> {
    let site = Site::load(path)?;
    site.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
    // The file may be meant for another machine.
    if let Err(error) = DataPlane::check_cores(&site.media) {
        eprintln!("warning: on this machine, {error}");
    }
    let (users, groups) = site.directory.size();
    println!("{} is valid: {users} users, {groups} groups", path.display());
    for bearer in site.directory.bearers() {
        println!(
            "{} is multicast to {}; `talkplane sdp` prints the file for a player",
            bearer.group, bearer.address
        );
    }
    Ok(())
}

/// `talkplane sdp`.
pub fn print_sdp(path: &Path, group: &str) -> Result<()> {
    let (site, group) =
        (Site::load(path)?, Id::try_from(group.to_string()).map_err(anyhow::Error::msg)?);
    let Some(bearer) = site.directory.bearers().find(|bearer| bearer.group == group.as_str())
    else {
        bail!("{} has no group {group} with a multicast address", path.display());
    };
    let source = site
        .media
        .addresses
        .iter()
        .map(|own| own.addr())
        .find(|own| own.is_ipv4() == bearer.address.is_ipv4());
    print!(
        "{}",
        player_sdp(&bearer, source.context("no media address has the group's IP version")?)
    );
    Ok(())
}

#[cfg(test)]
mod tests;
