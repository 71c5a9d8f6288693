//! `talkplane bench target`: serves made-up calls with the real engine, and answers a generator's requests.

mod port;

use super::control::{self, Counts, Piece, Reply, Request, Target};
use super::workload::Workload;
use super::{TargetArguments, max_queues};
use crate::machine::Run;
use crate::plane::Plane;
use anyhow::{Context, Result, bail, ensure};
use port::{Exchange, WorkerPort};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, sync_channel};
use std::time::{Duration, Instant};
use talkplane_dataplane::port::dpdk::{Devices, Environment};
use talkplane_dataplane::port::{Device, Port};
use talkplane_dataplane::{Count, Counters, DataPlane, Reason, usable_cores};
use talkplane_wire::ethernet::Mac;

/// How many requests may wait. A generator repeats those that find no room.
const REQUESTS: usize = 16;
const POLL: Duration = Duration::from_millis(5);
/// How long a generator that has said that it leaves has to do so.
const LEAVING: Duration = Duration::from_secs(2);

struct Server {
    plane: Option<Plane>,
    exchange: Arc<Exchange>,
    devices: Arc<Devices>,
    names: Vec<String>,
    /// The address of each core's NIC.
    macs: Vec<Mac>,
    run: Run,
    cores: Vec<usize>,
    own: Workload,
}

pub(crate) fn serve(arguments: &TargetArguments) -> Result<()> {
    let (mut server, requests) = Server::open(arguments)?;
    server.start(server.own)?;
    let (end, mut last) = (Instant::now() + arguments.seconds, None);
    while Instant::now() < end {
        server.plane.iter_mut().for_each(Plane::discard_events);
        let Ok((core, request)) = requests.recv_timeout(POLL) else { continue };
        let reply = match last.take() {
            Some((id, reply)) if id == request.id => reply,
            _ => server.answer(core, &request)?,
        };
        if let Some(reply) = &reply {
            let macs = [server.macs[core], request.sender];
            let frames = control::frames(control::REPLY, request.id, macs, request.vlan, reply);
            server.exchange.send(core, frames);
        }
        last = Some((request.id, reply));
    }
    Ok(())
}

impl Server {
    fn open(arguments: &TargetArguments) -> Result<(Self, Receiver<(usize, Piece)>)> {
        let (shape, run) = (&arguments.shape, Run::this());
        let (eal, named) = shape.eal_and_cores()?;
        let [workers] = shape.flags.workers[..] else {
            bail!("a target takes one number of --workers")
        };
        let workers = match &named {
            Some(cores) if !shape.has_workers => cores.len(),
            _ => workers.into(),
        };
        let offered = named.unwrap_or_else(usable_cores);
        let last = |count: usize| {
            let first = offered.len().checked_sub(count);
            let first = first.with_context(|| {
                format!(
                    "the target has cores for at most {} workers, and needs {count}",
                    offered.len()
                )
            })?;
            anyhow::Ok(offered[first..].to_vec())
        };
        let environment = Environment::start(&eal, &last(workers)?)?;
        let names = environment.devices()?;
        let (nics, workers) = (names.len(), workers.next_multiple_of(names.len()));
        let (own, cores) = (Workload { workers, nics, ..shape.workload(None) }, last(workers)?);

        let blocks = own.blocks()?;
        let mut settings = own.settings(&blocks[blocks.len() - 1], cores.clone(), &names)?;
        (settings.checksum_offload, settings.max_queues) =
            (arguments.checksum_offload, max_queues(&names));
        DataPlane::check_cores(&settings)?;
        let (devices, ports) = environment.open(&settings)?;
        let macs = ports.iter().map(|port| port.capabilities().mac).collect();
        let (sender, requests) = sync_channel(REQUESTS);
        let exchange = Arc::new(Exchange::new(ports, sender));
        Ok((Self { plane: None, exchange, devices, names, macs, run, cores, own }, requests))
    }

    fn answer(&mut self, core: usize, request: &Piece) -> Result<Option<Reply>> {
        Ok(Some(match serde_json::from_slice(&request.text) {
            Ok(Request::Hello) => {
                let (run, cores, nics) =
                    (self.run.clone(), self.cores.clone(), self.devices.describe());
                let target = Target { run, cores, nics, workload: self.own };
                Reply::Hello(Box::new(target), core / (self.own.workers / self.own.nics))
            }
            Ok(Request::Serve(workload)) => match self.check(workload) {
                Ok(()) => self.start(workload).map(|()| Reply::Counts(self.count()))?,
                Err(error) => Reply::Refused(format!("{error:#}")),
            },
            Ok(Request::Count) => Reply::Counts(self.count()),
            Ok(Request::Leave) => return self.await_disconnection().map(|()| None),
            Err(error) => {
                Reply::Refused(format!("the request is not one of this version's: {error}"))
            }
        }))
    }

    /// Stops the workers until the generator has gone, and starts them again for the next one.
    fn await_disconnection(&mut self) -> Result<()> {
        self.plane = None;
        let deadline = Instant::now() + LEAVING;
        while self.devices.link_is_up() && Instant::now() < deadline {
            std::thread::sleep(POLL);
        }
        self.start(self.own)
    }

    fn check(&self, workload: Workload) -> Result<()> {
        let Workload { workers, nics, .. } = self.own;
        ensure!(
            workload.nics == nics && workload.workers <= workers,
            "it has {workers} workers on {nics} NICs"
        );
        workload.blocks().map(drop)
    }

    /// Ends the calls that run, and starts those of a workload.
    fn start(&mut self, workload: Workload) -> Result<()> {
        self.plane = None;
        let (blocks, all, used) = (
            workload.blocks()?,
            self.own.workers / workload.nics,
            workload.workers / workload.nics,
        );
        // Each NIC's first cores do the work, and take over the queues of its others.
        let places =
            Vec::from_iter((0..workload.workers).map(|worker| worker / used * all + worker % used));
        let port = |&place: &usize| {
            let shares = (place..(place / all + 1) * all).step_by(used);
            WorkerPort::new(&self.exchange, shares, places.clone())
        };
        let ports =
            places.iter().map(port).collect::<Option<_>>().context("a worker has kept its port")?;
        let cores = Vec::from_iter(places.iter().map(|&place| self.cores[place]));
        let settings = workload.settings(&blocks[blocks.len() - 1], cores.clone(), &self.names)?;
        self.plane = Some(Plane::start(&settings, ports, Some(self.devices.clone()), &blocks)?);
        let Workload { calls, listeners, .. } = workload;
        println!(
            "serving {calls} calls of {listeners} listeners ({}) on cores {cores:?}",
            workload.name()
        );
        Ok(())
    }

    /// The counters, once each worker has published all that it has done so far.
    fn count(&self) -> Counts {
        let Some(monitor) = self.plane.as_ref().map(Plane::monitor) else {
            return Counts::default();
        };
        let asked = Instant::now();
        while monitor.longest_silence() >= asked.elapsed() {
            std::thread::sleep(Duration::from_millis(2));
        }
        let (all, device) = (Vec::from_iter(monitor.workers()), self.devices.status());
        let sum = |name: &str, read: &dyn Fn(&Counters) -> u64| {
            (name.to_string(), all.iter().map(read).sum())
        };
        let counts = Count::ALL.iter().map(|&count| sum(count.name(), &|own| own.count(count)));
        let drops =
            Reason::ALL.iter().map(|&reason| sum(reason.name(), &|own| own.dropped(reason)));
        Counts {
            workers: BTreeMap::from_iter(counts.chain(drops).filter(|(_, count)| *count > 0)),
            nic_receive_drops: device.receive_drops,
            nic_transmit_drops: device.transmit_drops,
            busy_seconds: all.iter().map(|own| own.busy().as_secs_f64()).sum(),
            blocked_seconds: self.exchange.blocked_nanos.load(Relaxed) as f64 / 1e9,
        }
    }
}
