//! The commands of `talkplane ctl`.

use super::accounts::{Accounts, SignIn};
use super::recordings::{Bursts, Holds};
use clap::{Args, Subcommand, ValueEnum};
use std::path::PathBuf;

#[derive(Subcommand)]
pub enum Command {
    /// Show the server's state
    Status,
    /// Watch the workers' load, packets, drops and grant times
    Top {
        /// Stop after this many seconds
        #[arg(long)]
        seconds: Option<u32>,
    },
    /// Follow events as they happen
    Events {
        /// Begin with this many past events
        #[arg(long, default_value_t = 0)]
        recent: u16,
        /// Only this group's events
        #[arg(long)]
        group: Option<String>,
        /// List the last 1,000 events, and stop
        #[arg(long, conflicts_with_all = ["recent", "group"])]
        no_follow: bool,
    },
    /// List and edit users
    #[command(subcommand)]
    Users(Fleet),
    /// List and edit groups
    #[command(subcommand)]
    Groups(Fleet),
    /// List, add and remove a group's members
    #[command(subcommand)]
    Members(Members),
    /// List and edit functional aliases
    #[command(subcommand)]
    Aliases(Editing),
    /// List and edit partner systems
    #[command(subcommand)]
    Partners(Editing),
    /// See and steer running calls
    #[command(subcommand)]
    Calls(Calls),
    /// See and steer users' clients
    #[command(subcommand)]
    Registrations(Registrations),
    /// List the users that are affiliated to a group
    Affiliations {
        /// The group's ID
        group: String,
        #[command(flatten)]
        listing: Listing,
    },
    /// Print the SDP file with which a player listens to a group's multicast
    Sdp {
        /// The group's ID
        group: String,
    },
    /// See and cancel emergencies, imminent perils and alerts
    #[command(subcommand)]
    Emergencies(Emergencies),
    /// See and cancel each user's emergency, imminent peril or alert
    #[command(subcommand)]
    Declarations(Declarations),
    /// See, form and cancel regroups
    #[command(subcommand)]
    Regroups(Regroups),
    /// See and drain a cluster's nodes
    #[command(subcommand)]
    Nodes(Nodes),
    /// List or search the calls that have ended, newest first
    History {
        #[command(flatten)]
        reading: Reading,
        /// Only the calls that had this priority at their highest
        #[arg(long)]
        priority: Option<Priority>,
        /// List all of each call's participants
        #[arg(long)]
        participants: bool,
    },
    /// List or search changes, actions and emergencies, newest first
    Audit {
        #[command(flatten)]
        reading: Reading,
        /// Only what this operator did
        #[arg(long)]
        operator: Option<String>,
    },
    /// Search who spoke when, and fetch or export their voice
    #[command(subcommand)]
    Bursts(Bursts),
    /// List, place and release the holds that keep an incident's recordings
    #[command(subcommand)]
    Holds(Holds),
    /// List and edit operators' accounts and their tokens
    #[command(subcommand)]
    Accounts(Accounts),
    /// Sign in to an account, and print a token for TALKPLANE_TOKEN
    SignIn(SignIn),
    /// End the session of that token
    SignOut,
    /// Change your own password. The old and the new one are read from standard input
    Password,
    /// Copy the database to a new file
    Backup { file: PathBuf },
    /// Bring back a backup's users, groups, aliases and partners
    Restore { file: PathBuf },
    /// Have the server read its site file again
    Reload,
    /// Have a single server start anew, as it is now installed, and keep its calls
    Restart,
    /// Refuse new calls, except emergency and imminent peril calls
    Drain {
        /// Return only when no call is left
        #[arg(long)]
        wait: bool,
        /// Fail if calls are left after this long, such as 10m. The server goes on draining
        #[arg(long, requires = "wait", value_name = "TIME", value_parser = humantime::parse_duration)]
        timeout: Option<std::time::Duration>,
        /// Stop the server when no call is left
        #[arg(long, conflicts_with = "wait")]
        stop: bool,
        /// Take new calls again
        #[arg(long, conflicts_with_all = ["wait", "stop"])]
        cancel: bool,
    },
}

#[derive(Args)]
pub struct Listing {
    /// Only the items whose ID, name or agency holds these words
    pub search: Option<String>,
    /// Stop after this many items [default: all]
    #[arg(long)]
    pub limit: Option<usize>,
}

#[derive(Args)]
pub struct Reading {
    /// Only the entries that hold these words
    pub search: Option<String>,
    /// Only the entries about this user, or the calls that it took part in
    #[arg(long)]
    pub user: Option<String>,
    /// Only from this day or time on, such as 2031-05-17 or 2031-05-17T14:30:00+02:00. Without a zone it is UTC
    #[arg(long, value_name = "TIME")]
    pub since: Option<String>,
    /// Only before this day or time
    #[arg(long, value_name = "TIME")]
    pub until: Option<String>,
    /// Only this group's entries
    #[arg(long)]
    pub group: Option<String>,
    /// Stop after this many entries
    #[arg(long, default_value_t = 50)]
    pub limit: usize,
}

#[derive(Subcommand)]
pub enum Fleet {
    #[command(flatten)]
    Editing(Editing),
    /// Add and change definitions from a CSV file: all, or none
    Import(Import),
    /// Print the definitions as CSV, without passwords
    Export,
}

#[derive(Args)]
pub struct Import {
    pub file: PathBuf,
    /// List who would change and how, and who is missing from the file, and change nothing
    #[arg(long)]
    pub dry_run: bool,
    /// The file's code page, such as windows-1250, if it is neither Unicode nor Western European
    #[arg(long)]
    pub encoding: Option<String>,
    /// The key that a heading stands for, such as 'Badge=id'. Without a key, the column is ignored
    #[arg(long, value_name = "HEADING=KEY")]
    pub map: Vec<String>,
    /// Affiliate each user to the groups of its `groups` column
    #[arg(long)]
    pub affiliate: bool,
    /// Make a password for each user who has none, and write those to this new file
    #[arg(long, value_name = "FILE")]
    pub generate_passwords: Option<PathBuf>,
}

#[derive(Args)]
pub struct Keys {
    /// The definition's ID, or a partner's domain
    pub id: String,
    /// Keys of the site file, such as priority=5 or allow=emergency,adhoc. `key=` restores a default, and `password=-` reads a line
    #[arg(value_name = "KEY=VALUE")]
    pub keys: Vec<String>,
}

#[derive(Subcommand)]
pub enum Editing {
    /// List the definitions
    List(Listing),
    /// Show a definition
    Show {
        id: String,
        /// Print only its entity tag, for --if-match
        #[arg(long)]
        etag: bool,
    },
    /// Create a definition
    Create(Keys),
    /// Change some of a definition's keys. `key+=item` and `key-=item` edit a list
    Change {
        #[command(flatten)]
        keys: Keys,
        /// Only if it still has this entity tag
        #[arg(long, value_name = "TAG")]
        if_match: Option<String>,
    },
    /// Delete a definition, and take it out of every list that names it
    Delete {
        id: String,
        /// Only if it still has this entity tag
        #[arg(long, value_name = "TAG")]
        if_match: Option<String>,
        /// Show what else would change, and delete nothing
        #[arg(long, conflicts_with = "if_match")]
        dry_run: bool,
    },
}

#[derive(Subcommand)]
pub enum Members {
    /// List a group's members
    List {
        group: String,
        #[command(flatten)]
        listing: Listing,
    },
    /// Add a member to a group
    Add { group: String, user: String },
    /// Remove a member from a group, and from its other lists of members
    Remove { group: String, user: String },
}

#[derive(Subcommand)]
pub enum Calls {
    /// List the calls, with who talks and who waits
    List(Listing),
    /// Show a call, with each leg's quality
    Show { call: u64 },
    /// Start an ad hoc call, to which everyone is invited
    Start {
        /// Users and functional aliases
        #[arg(required_unless_present = "criteria")]
        users: Vec<String>,
        /// Whoever meets these, such as 'near 51.5 -0.12 2km'
        #[arg(long, conflicts_with = "users")]
        criteria: Option<String>,
        /// How urgent the call is
        #[arg(long)]
        priority: Option<Priority>,
    },
    /// End a call for everyone
    End {
        call: u64,
        #[command(flatten)]
        seen: Seen,
    },
    /// Remove a member from a call
    Remove {
        call: u64,
        user: String,
        #[command(flatten)]
        seen: Seen,
    },
    /// Take the floor from a user, or from whoever talks
    Revoke {
        call: u64,
        user: Option<String>,
        /// Only if this talk burst goes on, as `calls show` numbers it
        #[arg(long)]
        burst: Option<u64>,
        #[command(flatten)]
        seen: Seen,
    },
    /// Write a call's packets to a new pcap file
    Capture {
        call: u64,
        file: PathBuf,
        /// For how long, up to 300
        #[arg(long, default_value_t = 10)]
        seconds: u16,
        /// Stop after this many packets
        #[arg(long)]
        packets: Option<usize>,
    },
}

// What must still be true of a call. A doc comment would replace the help of the commands that have it.
#[derive(Args)]
pub struct Seen {
    /// Only if the call is for this group or callee
    #[arg(long)]
    pub group: Option<String>,
    /// Only if the call is no more urgent than this
    #[arg(long)]
    pub priority: Option<Priority>,
}

#[derive(Clone, Copy, ValueEnum, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Priority {
    Normal,
    ImminentPeril,
    Emergency,
}

#[derive(Subcommand)]
pub enum Registrations {
    /// List the users that have registered
    List(Listing),
    /// Show a user's clients
    Show { user: String },
    /// Replace the groups that a user's clients are affiliated to
    Affiliate { user: String, groups: Vec<String> },
    /// Change the group that a user talks on
    Select { user: String, group: String },
    /// End a user's registrations, and with them its calls
    End { user: String },
}

#[derive(Subcommand)]
pub enum Emergencies {
    /// List the groups that have an emergency, imminent peril or an alert
    List(Listing),
    /// Cancel everyone's emergency, imminent peril and alerts in a group. `declarations cancel` is for one user's
    Cancel { group: String },
}

#[derive(Subcommand)]
pub enum Declarations {
    /// List them, the most serious first, with each user's latest position
    List,
    /// Cancel one, and leave everyone else's
    Cancel {
        /// Its number in the list
        id: u64,
    },
}

#[derive(Subcommand)]
pub enum Regroups {
    /// List the regroups
    List(Listing),
    /// Form a regroup
    Form {
        /// The regroup's ID
        id: String,
        /// The regroup's groups
        #[arg(required = true)]
        members: Vec<String>,
        /// The members are users, and not groups
        #[arg(long)]
        users: bool,
        /// The group whose policy the regroup copies
        #[arg(long)]
        template: Option<String>,
        /// The groups' running calls go on as one
        #[arg(long, conflicts_with = "users")]
        merge: bool,
    },
    /// Cancel a regroup
    Cancel { id: String },
}

#[derive(Subcommand)]
pub enum Nodes {
    /// List the nodes
    List,
    /// Move a node's work to the others, and then stop it
    Drain { name: String },
}
