//! `talkplane key-server`: the KMS and the group keys, apart from the media server.

use crate::site;
use anyhow::Result;
use std::path::Path;
use talkplane_services::KeyServer;

pub fn run(path: &Path) -> Result<()> {
    let settings = site::key_server(path)?;
    let listen = settings.listen;
    crate::serve::raise_file_limit()?;
    crate::block_on(async {
        let (stop, server) =
            (crate::stop_signal()?, KeyServer::bind(settings).map_err(anyhow::Error::msg)?);
        tracing::info!(%listen, "ready");
        tokio::select! {
            () = server.run() => {}
            () = stop => tracing::info!("stopped"),
        }
        Ok(())
    })
}
