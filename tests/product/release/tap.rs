//! A relay on the cluster's links, which notes each frame and passes on only what the release knows of it.

use super::pin::{self, Facts, Shape};
use crate::lab::{Authority, Cluster};
use serde_json::Value;
use std::collections::BTreeSet;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use talkplane_sip::transport::Tls;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;

pub const NODES_NAME: &str = "cluster.example.org";

/// A frame's JSON, which a heartbeat lacks, and its body.
pub type Frame = (Option<Value>, Vec<u8>);

pub async fn read(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Frame> {
    let lengths = [stream.read_u32().await?, stream.read_u32().await?];
    if lengths.iter().any(|length| *length > 1 << 20) {
        return Err(io::Error::other("no frame of these tests is that long"));
    }
    let [mut json, mut body] = lengths.map(|length| vec![0; length as usize]);
    stream.read_exact(&mut json).await?;
    stream.read_exact(&mut body).await?;
    Ok(((!json.is_empty()).then(|| serde_json::from_slice(&json)).transpose()?, body))
}

pub async fn write(stream: &mut (impl AsyncWrite + Unpin), (json, body): &Frame) -> io::Result<()> {
    let json = json.as_ref().map(Value::to_string).unwrap_or_default();
    let lengths = [json.len(), body.len()].map(|length| (length as u32).to_be_bytes());
    stream.write_all(&[lengths.as_flattened(), json.as_bytes(), body].concat()).await?;
    stream.flush().await
}

/// What a node of the cluster shows and trusts.
pub fn credentials(authority: &Authority) -> Tls {
    let [certificate, key, root] =
        [&format!("{NODES_NAME}.pem"), &format!("{NODES_NAME}.key"), "root.pem"]
            .map(|name| std::fs::read(authority.path(name)).unwrap());
    Tls::new(Some((&certificate, &key)), Some(&root)).unwrap()
}

/// Runs a task on a thread of its own, until what this returns is dropped.
pub fn in_background(task: impl Future<Output = ()> + Send + 'static) -> oneshot::Sender<()> {
    let (running, stopped) = oneshot::channel();
    std::thread::spawn(|| {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.spawn(task);
        _ = runtime.block_on(stopped);
    });
    running
}

/// A frame that has passed, as its sender wrote it.
#[derive(Clone)]
pub struct Seen {
    /// The name of the node that opened the link.
    pub node: String,
    /// `hello`, `welcome`, `up` or `down`.
    pub kind: &'static str,
    pub json: Value,
}

struct Relay {
    tls: Tls,
    /// The paths of the release's fields. Without them, frames pass as they are.
    released: Option<BTreeSet<String>>,
    seen: Mutex<Vec<Seen>>,
    /// Frames that follow the owner's next one on a link, by that link's purpose.
    extra: Mutex<Vec<(&'static str, Frame)>>,
}

pub struct Tap {
    relay: Arc<Relay>,
    listeners: Vec<oneshot::Sender<()>>,
}

impl Tap {
    pub fn new(cluster: &Cluster, released: Option<Facts>) -> Self {
        let (tls, released) =
            (credentials(&cluster.authority), released.as_ref().map(pin::subjects));
        let relay = Relay { tls, released, seen: Mutex::default(), extra: Mutex::default() };
        Self { relay: Arc::new(relay), listeners: Vec::new() }
    }

    /// Has later links to a control node pass this tap, by changing the address in the node's key.
    pub fn insert_before(&mut self, cluster: &Cluster, node: &str) {
        let listener = std::net::TcpListener::bind((Cluster::host(node), 7401)).unwrap();
        listener.set_nonblocking(true).unwrap();
        let (relay, owner) = (self.relay.clone(), (Cluster::host(node), 7400).into());
        self.listeners.push(in_background(async move {
            let listener = TcpListener::from_std(listener).unwrap();
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(relay.clone().serve(stream, owner));
            }
        }));
        let key = format!("/talkplane/example.org/node/{node}");
        let member = cluster.etcdctl(&format!("get --print-value-only {key}"));
        cluster.etcdctl(&format!(
            "put --ignore-lease {key} '{}'",
            member.trim().replace(":7400", ":7401")
        ));
    }

    /// Sends a frame in the owner's name, on one link whose purpose is `Media` or `Sip`.
    pub fn send_down(&self, purpose: &'static str, json: Value, body: &[u8]) {
        self.relay.extra.lock().unwrap().push((purpose, (Some(json), body.into())));
    }

    pub fn seen(&self) -> Vec<Seen> {
        self.relay.seen.lock().unwrap().clone()
    }

    pub fn shape(&self) -> Facts {
        Shape::of(self.seen().iter().map(|frame| (frame.kind, &frame.json)))
    }
}

impl Relay {
    async fn serve(self: Arc<Self>, near: TcpStream, owner: SocketAddr) -> io::Result<()> {
        let far = TcpStream::connect(owner).await?;
        near.set_nodelay(true).and(far.set_nodelay(true))?;
        let mut near = self.tls.accept(near, true).await?;
        let mut far = self.tls.connect(far, NODES_NAME.into()).await?;
        let hello = read(&mut near).await?;
        let said = hello.0.clone().unwrap_or_default();
        let (node, purpose) =
            (said["member"]["name"].as_str().unwrap_or_default(), &said["purpose"]);
        // No node opens this link to an owner of the release.
        if purpose == "Archive" {
            write(&mut far, &hello).await?;
            return tokio::io::copy_bidirectional(&mut near, &mut far).await.map(drop);
        }
        write(&mut far, &self.pass(node, "hello", hello)).await?;
        write(&mut near, &self.pass(node, "welcome", read(&mut far).await?)).await?;
        if purpose.get("Http").is_some() {
            return tokio::io::copy_bidirectional(&mut near, &mut far).await.map(drop);
        }
        let ((mut from_node, mut to_node), (mut from_owner, mut to_owner)) =
            (tokio::io::split(near), tokio::io::split(far));
        let up = async {
            loop {
                write(&mut to_owner, &self.pass(node, "up", read(&mut from_node).await?)).await?;
            }
        };
        let down = async {
            loop {
                write(&mut to_node, &self.pass(node, "down", read(&mut from_owner).await?)).await?;
                let is_for_this_link = |(own, _): &mut (&str, Frame)| purpose.get(*own).is_some();
                let extra =
                    Vec::from_iter(self.extra.lock().unwrap().extract_if(.., is_for_this_link));
                for (_, frame) in extra {
                    write(&mut to_node, &frame).await?;
                }
            }
        };
        tokio::select! {
            ended = up => ended,
            ended = down => ended,
        }
    }

    fn pass(&self, node: &str, kind: &'static str, (mut json, body): Frame) -> Frame {
        if let Some(json) = &mut json {
            self.seen.lock().unwrap().push(Seen { node: node.into(), kind, json: json.clone() });
            self.released.iter().for_each(|released| remove_additions(kind, json, released));
        }
        (json, body)
    }
}

/// Removes the fields that a node of the release would not have written. A later variant stays whole.
fn remove_additions(path: &str, value: &mut Value, released: &BTreeSet<String>) {
    match value {
        Value::Object(fields) => fields.retain(|key, value| {
            let path = pin::field_path(path, key);
            if released.contains(&path) {
                remove_additions(&path, value, released);
            }
            released.contains(&path) || !key.starts_with(char::is_lowercase)
        }),
        Value::Array(items) => {
            for (path, item) in pin::item_paths(path, items).iter().zip(items) {
                remove_additions(path, item, released);
            }
        }
        _ => {}
    }
}
