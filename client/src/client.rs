//! A registered client.

use crate::agent::{Agent, Command, Target};
use crate::handset::Keyring;
use crate::id::id;
use crate::media::Leg;
use crate::task::{Reply, ask};
use crate::{Call, CallOptions, Error, Notice, Options};
use tokio::sync::{Mutex, mpsc};

/// A registered client. Dropping it ends its calls without a word; [`Client::close`] is polite.
pub struct Client {
    commands: mpsc::Sender<Command>,
    user: String,
    client_id: String,
    access_token: Option<String>,
    is_handset: bool,
    answered: Mutex<mpsc::Receiver<Leg>>,
    notices: Mutex<mpsc::Receiver<Notice>>,
    agent: tokio::task::AbortHandle,
}

impl Client {
    /// Registers with the server, and keeps the registration alive.
    pub async fn register(mut options: Options) -> Result<Self, Error> {
        // Two clients with the same options share a login, and no key.
        options.keyring = options.keyring.map(|own| Keyring::new(own.account().clone()).into());
        let is_handset = options.keyring.is_some();
        let (commands, inbox) = mpsc::channel(64);
        let (answers, answered) = mpsc::channel(16);
        let (notifier, notices) = mpsc::channel(256);
        let (user, access_token) = (id(&options.user)?, options.access_token.clone());
        let client_id = uuid::Uuid::new_v4().urn().to_string();
        let agent = Agent::new(options, client_id.clone(), answers, notifier)?;
        let client = Self {
            commands,
            user,
            client_id,
            access_token,
            is_handset,
            answered: answered.into(),
            notices: notices.into(),
            agent: tokio::spawn(agent.run(inbox)).abort_handle(),
        };
        // A handset's first REGISTER is part of its sign-in.
        if !is_handset {
            client.ask(Command::Register).await?;
        }
        if client.access_token.is_some() || is_handset {
            client.set_manual_answer(false).await?;
        }
        Ok(client)
    }

    /// The user's MCPTT ID.
    pub fn user(&self) -> &str {
        &self.user
    }

    /// Sets up a session that later calls use in both directions, so that they need no INVITE.
    pub async fn pre_establish(&self) -> Result<(), Error> {
        self.ask(Command::PreEstablish).await
    }

    /// Calls a group, or joins its running call.
    pub async fn call(&self, group: &str, options: CallOptions) -> Result<Call, Error> {
        self.start_call(Target::group(id(group)?, None), options).await
    }

    /// Goes back into a call that the client was in. Unlike [`Client::call`], this never starts a new one.
    pub async fn rejoin(&self, call: &Call, options: CallOptions) -> Result<Call, Error> {
        if call.is_private() {
            return Err(Error::Invalid("a private call cannot be rejoined; call again".into()));
        }
        let target = Target::group(call.group().into(), Some(call.session_identity().into()));
        self.start_call(target, options).await
    }

    /// Waits for the server's next invitation, which has been answered by the time this returns.
    pub async fn answer(&self) -> Result<Call, Error> {
        let leg = self.answered.lock().await.recv().await.ok_or(Error::Ended)?;
        Ok(Call::new(leg, self.commands.clone()))
    }

    /// Accepts or declines the invitation that has rung longest. [`Client::answer`] yields an accepted one.
    pub async fn pick_up(&self, accept: bool) -> Result<(), Error> {
        self.ask(|reply| Command::PickUp { accept, reply }).await
    }

    /// The next notice. Only the first 256 unread ones are kept.
    pub async fn next_notice(&self) -> Result<Notice, Error> {
        self.notices.lock().await.recv().await.ok_or(Error::Ended)
    }

    /// Leaves every call, and unregisters.
    pub async fn close(self) -> Result<(), Error> {
        self.ask(Command::Unregister).await
    }

    /// The MCPTT client ID.
    pub(crate) fn client_id(&self) -> &str {
        &self.client_id
    }

    /// Whether the client has logged in, so that its SIP task keeps its service authorised.
    pub(crate) fn is_handset(&self) -> bool {
        self.is_handset
    }

    pub(crate) fn access_token(&self) -> Option<&str> {
        self.access_token.as_deref()
    }

    pub(crate) async fn start_call(
        &self,
        target: Target,
        options: CallOptions,
    ) -> Result<Call, Error> {
        let leg = self.ask(|reply| Command::Call { target: target.into(), options, reply }).await?;
        Ok(Call::new(leg, self.commands.clone()))
    }

    /// Sends the SIP task a command, and waits for its reply.
    pub(crate) async fn ask<T>(
        &self,
        command: impl FnOnce(Reply<T>) -> Command,
    ) -> Result<T, Error> {
        ask(&self.commands, command).await
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.agent.abort();
    }
}
