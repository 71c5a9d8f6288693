//! Placement by the load that workers and mixers report.

use super::*;
use talkplane_dataplane::table::{FloorMode, Tier};
use talkplane_dataplane::{Load, Loads};

const MEMBERS: usize = 100;

/// A rig of two workers, and of chat groups that everyone may join. That called `mixed` mixes.
fn site(segment_size: Option<usize>) -> Rig {
    let everyone: Vec<_> = (0..MEMBERS).map(id).collect();
    let users =
        everyone.iter().map(|id| json!({"id": id, "allow": ["emergency", "imminent-peril"]}));
    let groups = ["a", "b", "c", "d", "mixed"].map(|name| {
        let (mix, floor) = if name == "mixed" { (true, "multi-talker") } else { (false, "queue") };
        json!({"id": id(name), "members": everyone, "model": "chat", "mix": mix, "floor": floor})
    });
    let mut tables = Tables::default();
    (tables.users, tables.groups) =
        (from_value(users.collect()).unwrap(), from_value(json!(groups)).unwrap());
    let mut rig = Rig::new(9, 1000);
    let directory = Directory::new(&Domain("x".into()), tables).unwrap();
    rig.system = System::new(directory, segment_size, Instant::now());
    rig.add_node(NodeId::OWN);
    rig.sign_in::<MEMBERS>();
    rig
}

/// The load of a thread that sheds voice, of which a call makes this many percent.
fn overloaded(call: CallId, percent: u8) -> Load {
    let mut load = Load::default();
    (load.busy_percent, load.is_full, load.is_overloaded) = (100, true, true);
    (load.costliest, load.costliest_percent) = (Some(call), percent);
    load
}

impl Rig {
    fn report(&mut self, workers: [Load; 2], mixer: Load) {
        let mut loads = Loads::default();
        (loads.workers, loads.mixers) = (workers.into(), vec![mixer]);
        self.system.set_loads(NodeId::OWN, loads);
    }

    /// Has a user call a group, and returns the segment that it is seated in.
    fn enter(&mut self, user: usize, group: &str, priority: Tier) -> Result<Segment, Refusal> {
        let group = self.group(group).unwrap();
        let mut request = self.call_request(self.client(user, 0), group, user as u8);
        if priority > Tier::Normal {
            request.call.indicators = Indicators::of(priority, true);
        }
        let leg = self.system.call_group(&request)?;
        Ok(self.system.0.placement.segment_of(self.system.view().call_of(group).unwrap(), leg))
    }

    fn crowd(&mut self, group: &str) -> Segment {
        (0..70).map(|user| self.enter(user, group, Tier::Normal).unwrap()).last().unwrap()
    }
}

#[test]
fn full_workers_refuse_routine_calls_and_never_urgent_ones() {
    let mut rig = site(None);
    let (running, idle) = (rig.enter(0, "a", Tier::Normal).unwrap(), Load::default());
    let full = overloaded(running.id, 1);
    rig.report([idle, full], idle);
    assert_eq!(running.worker.index, 0);
    assert_eq!(rig.enter(1, "b", Tier::ImminentPeril).unwrap().worker.index, 0, "with more legs");

    rig.report([full, full], idle);
    assert_eq!(rig.enter(2, "c", Tier::Normal), Err(Refusal::NoCapacity));
    assert_eq!(rig.enter(2, "a", Tier::Normal), Ok(running), "a small call takes its members");
    rig.enter(3, "c", Tier::Emergency).unwrap();
    assert!(rig.system.view().call(running.id).is_some(), "load pre-empts nothing");
    rig.report([full, idle], idle);
    assert_eq!(rig.enter(4, "d", Tier::Normal).unwrap().worker.index, 1);
}

#[test]
fn a_call_that_fills_its_worker_stops_growing_and_others_go_on() {
    let mut rig = site(None);
    let [huge, other] = ["a", "b"].map(|group| rig.crowd(group));
    rig.report([overloaded(huge.id, 90); 2], Load::default());
    assert_eq!(rig.enter(70, "a", Tier::Normal), Err(Refusal::NoCapacity));
    assert_eq!(rig.enter(70, "b", Tier::Normal), Ok(other));
    rig.enter(71, "c", Tier::Normal).unwrap();
    assert_eq!(rig.enter(72, "a", Tier::Emergency), Ok(huge));
    assert_eq!(rig.enter(73, "a", Tier::Normal), Ok(huge), "it is an emergency call now");
}

#[test]
fn in_a_cluster_such_a_call_grows_on_another_worker_and_is_named_by_its_branch() {
    let mut rig = site(Some(500));
    let (root, idle) = (rig.crowd("a"), Load::default());
    rig.report([overloaded(root.id, 90), idle], idle);
    let branch = rig.enter(70, "a", Tier::Normal).unwrap();
    assert_eq!(branch.worker.index, 1);

    rig.report([idle, overloaded(branch.id, 90)], overloaded(CallId(u64::MAX), 5));
    let overloads = rig.system.view().media_overloads();
    let named = Vec::from_iter(overloads.iter().map(|own| (own.thread.to_string(), own.call)));
    assert_eq!(named, [("worker 1".into(), Some(root.id)), ("mixer 0".into(), None)]);
    rig.report([idle, idle], idle);
    assert_eq!(rig.system.view().media_overloads(), []);
}

#[test]
fn a_routine_mixed_call_that_begins_on_a_full_mixer_has_one_talker_at_a_time() {
    let (idle, full, several) =
        (Load::default(), overloaded(CallId(0), 2), FloorMode::MultiTalker(3));
    for (mixer, priority, expected) in [
        (idle, Tier::Normal, several),
        (full, Tier::Normal, FloorMode::Single),
        (full, Tier::ImminentPeril, several),
        (full, Tier::Emergency, several),
    ] {
        let mut rig = site(None);
        rig.report([idle, idle], mixer);
        rig.enter(0, "mixed", priority).unwrap();
        let mode = rig.effects().into_iter().find_map(|effect| match effect {
            Effect::Media(_, Command { change: Change::Open(spec), .. }) => Some(spec.floor.mode),
            _ => None,
        });
        assert_eq!(mode, Some(expected), "{priority:?}");
    }
}

#[test]
fn a_degraded_call_has_all_its_talkers_again_once_it_is_an_emergency() {
    let (mut rig, idle) = (site(None), Load::default());
    rig.report([idle, idle], overloaded(CallId(0), 2));
    rig.enter(0, "mixed", Tier::Normal).unwrap();
    rig.enter(1, "mixed", Tier::Emergency).unwrap();
    let modes = Vec::from_iter(rig.effects().into_iter().filter_map(|effect| match effect {
        Effect::Media(_, Command { change: Change::Open(spec), .. }) => Some(spec.floor.mode),
        _ => None,
    }));
    assert_eq!(modes.first(), Some(&FloorMode::Single));
    assert_eq!(modes.last(), Some(&FloorMode::MultiTalker(3)));
}
