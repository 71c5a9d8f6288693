//! Opening the listeners.

use crate::error::ServerError;
use crate::settings::Settings;
use std::io::ErrorKind;
use std::net::{SocketAddr, TcpListener};
use talkplane_sip::transport::Transport;

const MAX_SIP_CONNECTIONS: usize = 100_000;

fn cannot_listen(what: &str, address: SocketAddr, cause: std::io::Error) -> ServerError {
    ServerError::new(format!("cannot listen for {what} on {address}: {cause}"))
}

/// Opens a TCP listener. `what` names its traffic in the error.
pub(crate) fn listen_for(what: &str, address: SocketAddr) -> Result<TcpListener, ServerError> {
    TcpListener::bind(address).map_err(|cause| cannot_listen(what, address, cause))
}

/// The listeners of the API and of the common services, or their connections.
pub(crate) struct Http<T> {
    pub(crate) api: Option<T>,
    pub(crate) services: Option<T>,
}

/// Opens the sockets of SIP and of HTTP.
pub(crate) fn listen(settings: &Settings) -> Result<(Transport, Http<TcpListener>), ServerError> {
    let mut transport = Transport::new(MAX_SIP_CONNECTIONS);
    transport.secure(settings.tls.clone());
    transport.set_public_addresses(settings.translation());
    for &(protocol, address) in &settings.listen {
        let outcome = match transport.listen(protocol, address) {
            Err(cause)
                if cause.kind() == ErrorKind::AddrNotAvailable && settings.cluster.is_some() =>
            {
                tracing::warn!(%address, "this host does not have a SIP listener's address, which is taken for a floating one");
                transport.listen_ahead(protocol, address)
            }
            outcome => outcome,
        };
        outcome.map_err(|cause| cannot_listen(&format!("SIP over {protocol}"), address, cause))?;
    }
    let api = settings.api.as_ref().map(|api| listen_for("HTTP", api.listen));
    let services =
        settings.services.as_ref().map(|own| listen_for("the common services", own.listen));
    Ok((transport, Http { api: api.transpose()?, services: services.transpose()? }))
}
