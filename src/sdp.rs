//! `talkplane sdp`: the file with which a player listens to a group's multicast.

use crate::ctl;
use crate::site::Site;
use anyhow::{Context, Result};
use std::path::Path;
use talkplane_controlplane::directory::Id;

/// Asks the running server, which knows what has been changed through its API. Without one, the site file says.
pub fn run(config: &Path, group: &str) -> Result<()> {
    let text = match Site::api_of(config).map(|_| ctl::player_sdp(config, group)) {
        Ok(Ok(text)) => text,
        Ok(Err(refusal)) if !ctl::is_unreachable(&refusal) => return Err(refusal),
        Ok(Err(error)) => {
            eprintln!(
                "warning: {error:#}. This is what the site file says, without any change made through the API"
            );
            from_file(config, group)?
        }
        Err(_) => from_file(config, group)?,
    };
    print!("{text}");
    Ok(())
}

fn from_file(config: &Path, group: &str) -> Result<String> {
    let site = Site::load(config)?;
    let group =
        Id::try_from(Id::completed(group, &site.control.domain)).map_err(anyhow::Error::msg)?;
    let bearer =
        site.directory.find_group(group.as_str()).and_then(|key| site.directory.bearer(key));
    let bearer = bearer.with_context(|| {
        format!("{} has no group {group} with a multicast address", config.display())
    })?;
    // A cluster's call may be on any node, and only its leader knows them all.
    let own = site.media.iter().flat_map(|(media, _)| {
        media.addresses.iter().chain(media.further_nics.iter().flat_map(|nic| &nic.addresses))
    });
    let sources =
        own.map(|own| own.addr()).filter(|own| own.is_ipv4() == bearer.spec.address.is_ipv4());
    Ok(bearer.player_sdp(&Vec::from_iter(sources)))
}
