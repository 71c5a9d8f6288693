//! A registered client.

use crate::agent::{Agent, Order, Target, parse_id};
use crate::{Call, Error, Format, Notice};
use std::net::{IpAddr, SocketAddr};
use tokio::sync::{Mutex, mpsc, oneshot};

/// Who the client is, and what it can do.
#[derive(Clone)]
#[non_exhaustive]
pub struct Options {
    /// The server's SIP address.
    pub server: SocketAddr,
    /// A cluster's other control nodes, which are used when that one falls silent.
    pub other_servers: Vec<SocketAddr>,
    /// Use TCP for SIP, and not UDP.
    pub tcp: bool,
    /// Use TLS for SIP. The server's certificate must be for the user's domain, from one of these authorities in PEM.
    pub tls_authorities: Option<Vec<u8>>,
    /// Protect floor control with this key.
    pub floor_key: Option<talkplane_srtp::FloorKey>,
    /// Protect voice with SRTP as far as the server. An invitation that does so is followed in any case.
    pub srtp: bool,
    /// The user's MCPTT ID.
    pub user: String,
    /// The user's password.
    pub password: String,
    /// The access token of service authorisation, if the server wants one.
    pub access_token: Option<String>,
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
            other_servers: Vec::new(),
            tcp: false,
            tls_authorities: None,
            floor_key: None,
            srtp: false,
            user: user.into(),
            password: password.into(),
            access_token: None,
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
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CallOptions {
    /// Ask for the floor with the call itself.
    pub implicit_request: bool,
    /// Make it an emergency call.
    pub emergency: bool,
    /// Raise an alert with the emergency.
    pub alert: bool,
    /// Make it an imminent peril call.
    pub imminent_peril: bool,
    /// Make it a broadcast, in which nobody else talks. In a running chat, each of our talk bursts is one.
    pub broadcast: bool,
    /// The functional alias to take part under.
    pub alias: Option<String>,
    /// How important the call is, up to the user's priority.
    pub importance: Option<u8>,
    /// Have the members answer by hand, or automatically, whatever their settings.
    pub manual_answer: Option<bool>,
    /// Force an automatic answer, which takes a permission.
    pub force_answer: bool,
}

/// A registered client. Dropping it ends its calls without a word; [`Client::close`] is polite.
pub struct Client {
    pub(crate) orders: mpsc::Sender<Order>,
    pub(crate) user: String,
    /// Its MCPTT client ID.
    pub(crate) id: String,
    pub(crate) access_token: Option<String>,
    invitations: Mutex<mpsc::Receiver<Call>>,
    notices: Mutex<mpsc::Receiver<Notice>>,
    agent: tokio::task::AbortHandle,
}

impl Client {
    /// Registers with the server, and keeps the registration alive.
    pub async fn register(options: Options) -> Result<Self, Error> {
        let ((orders, inbox), (answered, invitations), (told, notices)) =
            (mpsc::channel(64), mpsc::channel(16), mpsc::channel(256));
        let (user, access_token) =
            (parse_id(&options.user)?.identity(), options.access_token.clone());
        let id = uuid::Uuid::new_v4().urn().to_string();
        let agent = Agent::new(options, id.clone(), orders.clone(), answered, told)?;
        let agent = tokio::spawn(agent.run(inbox)).abort_handle();
        let client = Self {
            orders,
            user,
            id,
            access_token,
            invitations: invitations.into(),
            notices: notices.into(),
            agent,
        };
        ask(&client.orders, Order::Register).await??;
        if client.access_token.is_some() {
            client.set_manual_answer(false).await?;
        }
        Ok(client)
    }

    /// Its user's MCPTT ID.
    pub fn user(&self) -> &str {
        &self.user
    }

    /// Sets up a session that later calls use in both directions, so that they need no INVITE.
    pub async fn pre_establish(&self) -> Result<(), Error> {
        ask(&self.orders, Order::PreEstablish).await?
    }

    /// Calls a group, or joins its running call.
    pub async fn call(&self, group: &str, options: CallOptions) -> Result<Call, Error> {
        let group = parse_id(group)?.identity();
        ask(&self.orders, |reply| Order::Call(Target::group(group, None), options, reply)).await?
    }

    /// Goes back into a call that it was in. Unlike [`Client::call`], this never starts a new one.
    pub async fn rejoin(&self, call: &Call, options: CallOptions) -> Result<Call, Error> {
        let (group, identity) = (call.about.group.clone(), call.about.identity.clone());
        ask(&self.orders, |reply| Order::Call(Target::group(group, Some(identity)), options, reply))
            .await?
    }

    /// Waits for the server's next invitation, which has been answered by the time this returns.
    pub async fn answer(&self) -> Result<Call, Error> {
        self.invitations.lock().await.recv().await.ok_or(Error::Ended)
    }

    /// Accepts or declines the invitation that has rung longest. [`Client::answer`] yields an accepted one.
    pub async fn pick_up(&self, accept: bool) -> Result<(), Error> {
        ask(&self.orders, |reply| Order::PickUp(accept, reply)).await?
    }

    /// The next notice. Only the first 256 unread ones are kept.
    pub async fn next_notice(&self) -> Result<Notice, Error> {
        self.notices.lock().await.recv().await.ok_or(Error::Ended)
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
