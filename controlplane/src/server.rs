//! Joins the service to its sockets, the clock and the data plane.

use crate::Settings;
use crate::api::{self, Query};
use crate::directory::{Directory, Place};
use crate::procedures::Capacity;
use crate::sip::Service;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::time::{Duration, Instant};
use talkplane_dataplane::{self as dataplane, CommandError, Controller, Monitor};
use talkplane_sip::transport::{Delivery, Transport, local_address_towards};
use talkplane_sip::{Flow, Protocol};
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio::time::MissedTickBehavior;

/// Workers wake nobody, so their events are fetched this often. Timers run on the same beat.
const TICK: Duration = Duration::from_millis(10);
/// How long clients have to answer the BYEs of a stopping server: three sends over UDP.
const GOODBYE: Duration = Duration::from_secs(2);
const MAX_CONNECTIONS: usize = 100_000;
const MAX_QUERIES: usize = 64;

/// A listening socket could not be opened.
#[derive(Debug, thiserror::Error)]
#[error("cannot listen for {what} on {address}: {cause}")]
pub struct StartError {
    what: String,
    address: SocketAddr,
    cause: io::Error,
}

/// A control plane whose sockets are open.
pub struct Server {
    service: Service,
    transport: Transport,
    api: Option<(TcpListener, crate::directory::Secret)>,
}

/// A partner is sent requests from the first listener that can reach it.
fn flow_to(
    Place(protocol, remote): Place,
    listen: &[(Protocol, SocketAddr)],
) -> Result<Flow, StartError> {
    let fail = |cause| StartError {
        what: format!("a partner's SIP over {protocol}"),
        address: remote,
        cause,
    };
    let found = listen
        .iter()
        .find(|(own, address)| *own == protocol && address.is_ipv4() == remote.is_ipv4());
    let &(_, mut local) = found.ok_or_else(|| fail(io::ErrorKind::AddrNotAvailable.into()))?;
    if local.ip().is_unspecified() {
        local.set_ip(local_address_towards(remote).map_err(fail)?);
    }
    Ok(Flow::new(protocol, local, remote))
}

impl Server {
    /// Opens the SIP and HTTP sockets. It must be called within a Tokio runtime.
    pub async fn bind(
        settings: Settings,
        directory: Directory,
        media: &dataplane::Settings,
    ) -> Result<Self, StartError> {
        let mut transport = Transport::new(MAX_CONNECTIONS);
        for &(protocol, address) in &settings.listen {
            transport.listen(protocol, address).map_err(|cause| StartError {
                what: format!("SIP over {protocol}"),
                address,
                cause,
            })?;
        }
        let mut api = None;
        if let Some(crate::ApiSettings { listen: address, token }) = settings.api.clone() {
            api = Some((
                TcpListener::bind(address).await.map_err(|cause| StartError {
                    what: "HTTP".into(),
                    address,
                    cause,
                })?,
                token,
            ));
        }
        let capacity =
            Capacity { ports: media.ports, calls: media.max_calls, legs: media.max_legs };
        let addresses = media.addresses.iter().map(|network| network.addr()).collect();
        let partners: Vec<_> = directory
            .partner_addresses()
            .map(|place| flow_to(place, &settings.listen))
            .collect::<Result<_, _>>()?;
        Ok(Self {
            service: Service::new(
                settings,
                directory,
                addresses,
                capacity,
                &partners,
                Instant::now(),
            ),
            transport,
            api,
        })
    }

    /// Serves until `stop` completes, and then ends every call. It fails if a worker has stalled.
    pub async fn run(
        mut self,
        mut controller: Controller,
        monitor: Monitor,
        stop: impl Future<Output = ()>,
    ) -> Result<(), CommandError> {
        let (to_queries, mut queries) = mpsc::channel::<Query>(MAX_QUERIES);
        let mut tasks = tokio::task::JoinSet::new();
        if let Some((listener, token)) = self.api.take() {
            tasks.spawn(
                axum::serve(listener, api::router(to_queries, monitor, token)).into_future(),
            );
        }
        let mut tick = tokio::time::interval(TICK);
        tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (mut stop, mut last_call) = (pin!(stop), None);

        while last_call
            .is_none_or(|last_call| Instant::now() < last_call && !self.service.is_quiet())
        {
            tokio::select! {
                delivery = self.transport.receive() => {
                    self.service.advance(Instant::now());
                    match delivery {
                        Delivery::Received(flow, bytes) => self.service.receive(flow, &bytes),
                        Delivery::Undeliverable(bytes) => self.service.undeliverable(&bytes),
                    }
                }
                _ = tick.tick() => {
                    self.service.advance(Instant::now());
                    controller.events().for_each(|event| self.service.media_event(event));
                }
                Some(query) = queries.recv() => query(&self.service),
                () = &mut stop, if last_call.is_none() => {
                    self.service.close();
                    last_call = Some(Instant::now() + GOODBYE);
                }
            }
            self.flush(&mut controller)?;
        }
        Ok(())
    }

    fn flush(&mut self, controller: &mut Controller) -> Result<(), CommandError> {
        while let Some(command) = self.service.poll_command() {
            match controller.apply(&command) {
                Ok(()) => {}
                Err(CommandError::Stalled) => return Err(CommandError::Stalled),
                Err(error) => {
                    tracing::error!(
                        call = command.call.0,
                        "the data plane refused a command: {error}"
                    );
                    self.service.media_failed(&command);
                }
            }
        }
        while let Some((flow, message)) = self.service.poll_transmit() {
            self.transport.send(flow, message);
        }
        Ok(())
    }
}
