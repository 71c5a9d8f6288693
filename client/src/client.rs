//! A registered client.

use crate::agent::{Agent, Order};
use crate::{Call, Error, Format};
use std::net::{IpAddr, SocketAddr};
use tokio::sync::{mpsc, oneshot};

/// Who the client is, and what it can do.
#[derive(Clone)]
#[non_exhaustive]
pub struct Options {
    /// The server's SIP address.
    pub server: SocketAddr,
    /// Use TCP for SIP, and not UDP.
    pub tcp: bool,
    /// The user's MCPTT ID.
    pub user: String,
    /// The user's password.
    pub password: String,
    /// The address to send from. By default the kernel chooses.
    pub local_address: Option<IpAddr>,
    /// The codecs to use, best first.
    pub formats: Vec<Format>,
    /// The floor priority to ask for.
    pub priority: u8,
    /// Answer the server's invitations. Otherwise they are declined.
    pub answer: bool,
    /// Listen to a call's multicast bearer when the server offers one.
    pub multicast: bool,
    /// Keep what is heard, for [`Call::recording`].
    pub record: bool,
}

impl Options {
    /// A client that speaks AMR-WB, answers invitations and records.
    pub fn new(server: SocketAddr, user: &str, password: &str) -> Self {
        Self {
            server,
            tcp: false,
            user: user.into(),
            password: password.into(),
            local_address: None,
            formats: vec![Format::AmrWb, Format::AmrWbAligned],
            priority: 0,
            answer: true,
            multicast: false,
            record: true,
        }
    }
}

/// What kind of call to make.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct CallOptions {
    /// Ask for the floor with the call itself.
    pub implicit_request: bool,
    /// Make it an emergency call.
    pub emergency: bool,
}

/// A registered client. Dropping it ends its calls without a word; [`Client::close`] is polite.
pub struct Client {
    orders: mpsc::Sender<Order>,
    invitations: mpsc::Receiver<Call>,
    agent: tokio::task::AbortHandle,
}

impl Client {
    /// Registers with the server, and keeps the registration alive.
    pub async fn register(options: Options) -> Result<Self, Error> {
        let ((orders, inbox), (answered, invitations)) = (mpsc::channel(16), mpsc::channel(16));
        let agent =
            tokio::spawn(Agent::new(options, orders.clone(), answered)?.run(inbox)).abort_handle();
        let client = Self { orders, invitations, agent };
        ask(&client.orders, Order::Register).await??;
        Ok(client)
    }

    /// Calls a group, or joins its running call.
    pub async fn call(&self, group: &str, options: CallOptions) -> Result<Call, Error> {
        ask(&self.orders, |reply| Order::Call(group.into(), options, reply)).await?
    }

    /// Waits for the server's next invitation, which has been answered by the time this returns.
    pub async fn answer(&mut self) -> Result<Call, Error> {
        self.invitations.recv().await.ok_or(Error::Ended)
    }

    /// Leaves every call, and unregisters.
    pub async fn close(self) -> Result<(), Error> {
        ask(&self.orders, Order::Unregister).await?
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.agent.abort();
    }
}

/// Sends a task an order, and waits for its reply.
pub(crate) async fn ask<O, T>(
    task: &mpsc::Sender<O>,
    order: impl FnOnce(oneshot::Sender<T>) -> O,
) -> Result<T, Error> {
    let (reply, answer) = oneshot::channel();
    task.send(order(reply)).await.map_err(|_| Error::Ended)?;
    answer.await.map_err(|_| Error::Ended)
}
