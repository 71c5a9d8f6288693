//! The commands of `--do` and `--interactive`.

use clap::error::ErrorKind;
use clap::{Parser, ValueEnum};
use std::path::PathBuf;
use talkplane_client::{CallBackUrgency, CallOptions, Urgency};

/// A command, and the call that it is for.
#[derive(Parser)]
#[command(name = "", about = None, long_about = None, no_binary_name = true, override_usage = "COMMAND [--group ID]")]
pub struct Order {
    /// The group or the user whose call a command acts on [default: the last call entered]
    #[arg(long = "group", id = "which_call", value_name = "ID", global = true)]
    pub group: Option<String>,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// Publish how this client answers calls. It also signs in again after log-off
    AnswerMode { mode: AnswerMode },
    /// End the MCPTT service, and stay registered
    LogOff,
    /// Replace the groups that this client is affiliated to
    Affiliate {
        groups: Vec<String>,
        /// Affiliate another user
        #[arg(long)]
        user: Option<String>,
    },
    /// Show a user's groups and aliases [default: our own]
    Presence {
        user: Option<String>,
        /// Show each later change too
        #[arg(long)]
        watch: bool,
    },
    /// Replace the user's functional aliases
    Aliases {
        aliases: Vec<String>,
        /// Take the aliases from whoever holds them
        #[arg(long)]
        take_over: bool,
    },
    /// Take part in these groups' calls under an alias
    Bind {
        alias: String,
        #[arg(required = true)]
        groups: Vec<String>,
        /// End the binding
        #[arg(long)]
        undo: bool,
    },
    /// Report a position, in degrees north and east
    #[command(allow_negative_numbers = true)]
    Locate { latitude: f64, longitude: f64 },
    /// Raise an emergency alert
    Alert { group: String },
    /// Raise an alert on a new ad hoc group
    AlertAdHoc {
        #[command(flatten)]
        whom: Whom,
    },
    /// Cancel emergencies, imminent perils and alerts on a group, without a call
    Cancel {
        group: String,
        #[arg(required = true)]
        kinds: Vec<Kind>,
        /// The user whose alert it is, if not ours
        #[arg(long)]
        of: Option<String>,
    },
    /// Form a regroup of groups, configured like a template
    Regroup {
        id: String,
        template: String,
        #[arg(required = true)]
        members: Vec<String>,
        /// The members are users, and not groups
        #[arg(long)]
        users: bool,
        /// The groups' running calls go on as one
        #[arg(long, conflicts_with = "users")]
        merge: bool,
    },
    /// Create a temporary group
    CreateGroup {
        id: String,
        #[arg(required = true)]
        users: Vec<String>,
        /// Only the group's creator talks
        #[arg(long)]
        broadcast: bool,
    },
    /// Cancel a regroup, or delete a temporary group
    CancelRegroup { id: String },
    /// Choose the group that another user talks on
    Select { user: String, group: String },
    /// Set up a session that later calls use
    PreEstablish,
    /// Call a group, or join its call
    Call {
        group: String,
        #[command(flatten)]
        how: How,
    },
    /// Make a private call to a user, or to the first of several who answers
    Private {
        #[arg(required = true)]
        users: Vec<String>,
        /// The one ID is a functional alias, of whose holders the server picks one
        #[arg(long)]
        to_alias: bool,
        /// Ring everyone who is called, as is done anyway for several users
        #[arg(long)]
        first_to_answer: bool,
        /// Have no floor control, so that both talk at once
        #[arg(long, conflicts_with = "press")]
        full_duplex: bool,
        /// Do not protect the call from end to end, so that a handset can reach a phone
        #[arg(long)]
        clear_voice: bool,
        /// Cancel the call if it is not answered in this time, such as 20s
        #[arg(long, value_name = "TIME")]
        timeout: Option<humantime::Duration>,
        #[command(flatten)]
        how: How,
    },
    /// Ask a user to call back
    CallBack {
        user: String,
        /// How urgent the request is
        #[arg(long, default_value = "normal")]
        urgency: CallBackLevel,
        /// Withdraw the request
        #[arg(long, conflicts_with = "urgency")]
        cancel: bool,
    },
    /// Start an ad hoc call
    AdHoc {
        /// Protect the call from end to end, under the key of the site's template
        #[arg(long)]
        end_to_end: bool,
        #[command(flatten)]
        whom: Whom,
        #[command(flatten)]
        how: How,
    },
    /// Add users or aliases to the ad hoc call
    Add {
        #[arg(required = true)]
        users: Vec<String>,
    },
    /// Take users or aliases out of the ad hoc call
    Remove {
        #[arg(required = true)]
        users: Vec<String>,
    },
    /// Replace the ad hoc call's criteria
    Criteria { criteria: String },
    /// End the ad hoc call for everyone
    End,
    /// Go back into the last call
    Rejoin {
        #[command(flatten)]
        how: How,
    },
    /// Accept the call that is ringing
    Accept {
        /// Wait for a call to ring, if none does
        #[arg(long)]
        wait: bool,
    },
    /// Decline the call that is ringing
    Decline {
        /// Wait for a call to ring, if none does
        #[arg(long)]
        wait: bool,
    },
    /// Raise the call's priority
    Upgrade {
        #[arg(required = true)]
        kinds: Vec<Kind>,
    },
    /// Cancel the call's emergency, imminent peril or alert
    Downgrade {
        #[arg(required = true)]
        kinds: Vec<Kind>,
    },
    /// Show who is in the call, now and whenever that changes
    Participants,
    /// Ask for the floor, and wait for it
    Press,
    /// Give up the floor
    Release,
    /// Take the floor, say a WAV file or a pipe, and release
    Speak { file: PathBuf },
    /// Write what has been heard in the call to a WAV file
    Save { file: PathBuf },
    /// Leave the call
    HangUp,
    /// Do nothing for a time, such as 500ms or 10s
    Wait { time: humantime::Duration },
}

impl Command {
    /// Whether it acts on a call that the client is in, or has been.
    pub fn is_for_a_call(&self) -> bool {
        matches!(
            self,
            Self::Add { .. }
                | Self::Remove { .. }
                | Self::Criteria { .. }
                | Self::End
                | Self::Rejoin { .. }
                | Self::Upgrade { .. }
                | Self::Downgrade { .. }
                | Self::Participants
                | Self::Press
                | Self::Release
                | Self::Speak { .. }
                | Self::Save { .. }
                | Self::HangUp
        )
    }
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum AnswerMode {
    Automatic,
    Manual,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Kind {
    Emergency,
    ImminentPeril,
    Alert,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum CallBackLevel {
    Low,
    Normal,
    High,
}

impl From<CallBackLevel> for CallBackUrgency {
    fn from(level: CallBackLevel) -> Self {
        match level {
            CallBackLevel::Low => Self::Low,
            CallBackLevel::Normal => Self::Normal,
            CallBackLevel::High => Self::High,
        }
    }
}

pub fn urgencies(kinds: &[Kind]) -> Vec<Urgency> {
    let urgency = |kind: &Kind| match kind {
        Kind::Emergency => Urgency::Emergency,
        Kind::ImminentPeril => Urgency::ImminentPeril,
        Kind::Alert => Urgency::Alert,
    };
    kinds.iter().map(urgency).collect()
}

#[derive(clap::Args)]
#[group(required = true)]
pub struct Whom {
    /// Users and functional aliases
    pub users: Vec<String>,
    /// A user whose answer the call waits for
    #[arg(long, value_name = "USER")]
    pub required: Vec<String>,
    /// Whoever meets these, such as 'near caller 2km and tag medic'
    #[arg(long, conflicts_with_all = ["users", "required"])]
    pub criteria: Option<String>,
}

#[derive(clap::Args)]
pub struct How {
    /// Ask for the floor with the call
    #[arg(long)]
    press: bool,
    /// Make the call an emergency call
    #[arg(long)]
    emergency: bool,
    /// Raise an alert with the emergency
    #[arg(long, requires = "emergency")]
    alert: bool,
    /// Make the call an imminent peril call
    #[arg(long, conflicts_with = "emergency")]
    imminent_peril: bool,
    /// Let nobody else talk
    #[arg(long)]
    broadcast: bool,
    /// Take part under this functional alias
    #[arg(long)]
    alias: Option<String>,
    /// How important the call is, up to the user's priority
    #[arg(long)]
    importance: Option<u8>,
    /// How those who are called are to answer, whatever their settings
    #[arg(long)]
    answer_mode: Option<AnswerMode>,
    /// Force an automatic answer
    #[arg(long, conflicts_with = "answer_mode")]
    force_answer: bool,
}

impl From<How> for CallOptions {
    fn from(how: How) -> Self {
        let mut options = Self::default();
        (options.emergency, options.alert, options.imminent_peril) =
            (how.emergency, how.alert, how.imminent_peril);
        (options.implicit_request, options.broadcast, options.force_answer) =
            (how.press, how.broadcast, how.force_answer);
        (options.alias, options.importance) = (how.alias, how.importance);
        options.manual_answer = how.answer_mode.map(|mode| mode == AnswerMode::Manual);
        options
    }
}

/// Words are split and quoted as in a shell.
pub fn parse(line: &str) -> Result<Order, clap::Error> {
    let words = shlex::split(line.trim_start_matches('\u{feff}').trim());
    Order::try_parse_from(
        words
            .ok_or_else(|| clap::Error::raw(ErrorKind::InvalidValue, "a quote is not closed\n"))?,
    )
}
