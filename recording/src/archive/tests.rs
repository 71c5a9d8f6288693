//! An archive in virtual time, from the workers' entries to what is found, played and verified.

use super::*;
use crate::collector::Collector;
use crate::journal;
use crate::{BurstId, Filter, Hold, Library, RecordingSettings, verify, write_wav};
use std::path::Path;
use std::time::Duration;
use talkplane_codec::Format;
use talkplane_dataplane::recording::{Entry, Talker};
use talkplane_dataplane::table::{CallId, Subject, Tier};

const DAY: u64 = 86_400_000;
const START: u64 = 20_000 * DAY;

struct Site {
    folder: tempfile::TempDir,
    settings: RecordingSettings,
    writer: Option<Writer>,
    collector: Collector,
    /// Milliseconds since [`START`].
    now: u64,
}

impl Site {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let settings = RecordingSettings::with_voice(folder.path().into());
        let mut site =
            Self { folder, settings, writer: None, collector: Collector::default(), now: 0 };
        site.restart();
        site
    }

    fn path(&self) -> &Path {
        self.folder.path()
    }

    fn restart(&mut self) {
        (self.writer, self.collector) = (None, Collector::default());
        self.writer =
            Some(Writer::open(self.path(), self.settings.clone(), START + self.now).unwrap());
    }

    fn writer(&mut self) -> &mut Writer {
        self.writer.as_mut().unwrap()
    }

    fn feed(&mut self, entry: Entry) {
        self.collector.take(0, 3, self.now, entry, START);
    }

    fn begin(&mut self, user: &str, group: &str) {
        let subject = Subject {
            group: group.into(),
            agencies: vec![format!("{group} agency")],
            ..Subject::default()
        };
        let talker = Talker { user, alias: None, tier: Tier::Normal, position: None };
        self.feed(Entry::Began { seat: 1, call: CallId(7), subject, talker });
    }

    /// Says 400 ms.
    fn speak(&mut self) {
        for _ in 0..20 {
            let frame = (self.now / 20) as u32;
            let header = [
                &[0x80, 0][..],
                &(frame as u16).to_be_bytes(),
                &frame.wrapping_mul(160).to_be_bytes(),
                &[0; 4],
            ];
            let packet = [header.concat(), [0x80, 0x80, 0, 0].repeat(40)].concat();
            self.feed(Entry::Voice {
                seat: 1,
                format: Format::Pcmu,
                is_end_to_end: false,
                packet: &packet,
            });
            self.now += 20;
        }
    }

    fn flush(&mut self) {
        let (mut batch, now) = (self.collector.take_batch(self.now).0, START + self.now);
        self.writer().write(&mut batch, now).unwrap();
        self.writer().index_all().unwrap();
    }

    /// A burst of 800 ms in two blocks, and then a pause.
    fn talk(&mut self, user: &str, group: &str, pause: u64) {
        self.begin(user, group);
        self.speak();
        self.flush();
        self.speak();
        self.feed(Entry::Ended { seat: Some(1), lost_packets: 0 });
        self.flush();
        self.now += pause;
        let now = START + self.now;
        self.writer().expire(now).unwrap();
    }

    fn library(&self) -> Library {
        Library::new(Reader::of(self.path().into()))
    }

    fn users(&self, filter: Filter) -> Vec<String> {
        self.library()
            .search(&filter, None, 100)
            .unwrap()
            .items
            .into_iter()
            .map(|own| own.burst.user)
            .collect()
    }

    /// How many of a burst's frames are loud, and how many it has.
    fn played(&self, number: &str) -> (usize, usize) {
        let (library, mut wav) = (self.library(), Vec::new());
        write_wav(&library, &library.burst(&BurstId::parse(number).unwrap()).unwrap(), &mut wav)
            .unwrap();
        let is_loud = |frame: &&[u8]| {
            frame[400..].as_chunks().0.iter().any(|&pair| i16::from_le_bytes(pair) > 5000)
        };
        (wav[44..].chunks_exact(640).filter(is_loud).count(), wav[44..].len() / 640)
    }

    fn faults(&self) -> Vec<String> {
        verify(self.path(), None).unwrap().faults
    }
}

#[test]
fn bursts_are_found_by_group_user_agency_time_and_emergency_and_in_pages() {
    let mut site = Site::new();
    site.talk("alice", "fire", 200);
    site.talk("bob", "police", 200);
    site.begin("carol", "fire");
    site.feed(Entry::Raised(Tier::Emergency));
    site.flush();
    let text = |own: &str| Some(own.to_string());
    let searches = [
        (Filter::default(), &["carol", "bob", "alice"][..]),
        (Filter { group: text("fire"), ..Filter::default() }, &["carol", "alice"]),
        (Filter { group: text("fire"), user: text("bob"), ..Filter::default() }, &[]),
        (Filter { user: text("' OR 1 --"), ..Filter::default() }, &[]),
        (Filter { agency: text("police agency"), ..Filter::default() }, &["bob"]),
        (Filter { agency: text("police agency"), call: Some(7), ..Filter::default() }, &["bob"]),
        (Filter { is_emergency: true, ..Filter::default() }, &["carol"]),
        (
            Filter { since: Some(START + 700), until: Some(START + 2000), ..Filter::default() },
            &["bob", "alice"],
        ),
        (
            Filter { since: Some(START + 900), until: Some(u64::MAX), ..Filter::default() },
            &["carol", "bob"],
        ),
    ];
    for (filter, users) in searches {
        assert_eq!(site.users(filter.clone()), users, "{filter:?}");
    }
    let (library, mut after) = (site.library(), None);
    let pages = std::iter::from_fn(|| {
        let last = library.search(&Filter::default(), after.as_ref(), 1).unwrap().items.pop()?;
        after = Some(last.rank());
        Some((last.id.to_string(), last.burst.is_running))
    });
    assert_eq!(
        Vec::from_iter(pages),
        [("3".into(), true), ("2".into(), false), ("1".into(), false)]
    );
    assert_eq!(site.played("2"), (40, 40));
}

#[test]
fn a_file_that_is_torn_anywhere_opens_up_to_the_tear_and_numbers_go_on() {
    let mut site = Site::new();
    site.begin("alice", "fire");
    site.speak();
    site.flush();
    let file = journal::path(site.path(), 1);
    let first = std::fs::metadata(&file).unwrap().len() as usize;
    site.speak();
    site.flush();
    site.writer = None;
    let whole = std::fs::read(&file).unwrap();
    for len in [first + 1, first + 8, first + 9, first + 1000, whole.len() - 1] {
        std::fs::remove_dir_all(site.path())
            .and_then(|()| std::fs::create_dir(site.path()))
            .unwrap();
        std::fs::write(&file, &whole[..len]).unwrap();
        site.restart();
        site.talk("bob", "fire", 0);
        assert_eq!((site.played("1"), site.played("2")), ((20, 20), (40, 40)));
        assert!(site.library().burst(&BurstId::parse("1").unwrap()).unwrap().burst.is_cut_off);
        let verdict = verify(site.path(), None).unwrap();
        assert_eq!(
            (verdict.faults.len(), verdict.tears.len(), verdict.bursts),
            (0, 1, 2),
            "{verdict:?}"
        );
        site.writer = None;
    }
}

#[test]
fn verification_finds_any_changed_byte_a_missing_file_a_cut_end_and_a_changed_index() {
    let mut site = Site::new();
    (0..3).for_each(|_| site.talk("alice", "fire", 600_000));
    site.talk("bob", "fire", 0);
    site.writer = None;
    let head = verify(site.path(), None).unwrap().head;
    assert_eq!((site.faults(), verify(site.path(), Some(&head)).unwrap().faults), (vec![], vec![]));
    assert_eq!(verify(site.path(), Some("00")).unwrap().faults, ["no block has the hash 00"]);

    for file in [2, 4].map(|number| journal::path(site.path(), number)) {
        let whole = std::fs::read(&file).unwrap();
        // Every byte of the heads and of the last hash, and some of the voice.
        for at in
            (0..whole.len()).filter(|at| *at < 160 || at % 211 == 0 || *at >= whole.len() - 50)
        {
            let mut changed = whole.clone();
            changed[at] ^= 1 << (at % 8);
            std::fs::write(&file, changed).unwrap();
            assert_ne!(site.faults(), [""; 0], "byte {at} of {file:?}");
        }
        std::fs::write(&file, &whole[..whole.len() - 1]).unwrap();
        assert_ne!(site.faults(), [""; 0]);
        std::fs::remove_file(&file).unwrap();
        assert!(site.faults()[0].ends_with("is missing, and has not expired"));
        std::fs::write(&file, whole).unwrap();
    }
    let index = rusqlite::Connection::open(site.path().join("index/bursts.db")).unwrap();
    index.execute("UPDATE names SET text = 'carol' WHERE text = 'bob'", []).unwrap();
    assert_eq!(site.faults(), ["the index differs from the journal at burst 4"]);

    drop(index);
    std::fs::write(site.path().join("index/bursts.db"), [7; 4096]).unwrap();
    assert_ne!(site.faults(), [""; 0]);
    site.restart();
    assert_eq!((site.faults(), site.users(Filter::default()).len()), (vec![], 4));
}

#[test]
fn bursts_expire_by_age_and_by_size_unless_they_are_held_and_the_chain_still_holds() {
    let mut site = Site::new();
    site.settings.max_age = Duration::from_millis(3 * DAY);
    site.restart();
    let filter = Filter {
        group: Some("fire".into()),
        until: Some(START + 5 * DAY / 2),
        ..Filter::default()
    };
    let hold = Hold { name: "inquiry".into(), filter, by: "chief".into(), placed: START };
    site.writer().set_hold("inquiry", Some(hold)).unwrap();
    for (user, group) in [
        ("a", "police"),
        ("b", "fire"),
        ("c", "police"),
        ("d", "fire"),
        ("e", "fire"),
        ("f", "fire"),
        ("g", "fire"),
    ] {
        site.talk(user, group, DAY - 800);
    }
    assert_eq!(
        (site.users(Filter::default()), site.faults()),
        (["g", "f", "e", "b"].map(Into::into).into(), vec![])
    );

    // The hold outlives its own file, and the index.
    site.writer = None;
    std::fs::remove_dir_all(site.path().join("index")).unwrap();
    site.settings.max_bytes = 1;
    site.restart();
    let now = START + site.now;
    assert_eq!(
        (site.writer().expire(now), site.users(Filter::default())),
        (Ok(true), vec!["b".into()])
    );
    assert_eq!(site.played("2"), (40, 40));
    site.writer().set_hold("inquiry", None).unwrap();
    assert_eq!(
        (site.writer().expire(now), site.users(Filter::default()), site.faults()),
        (Ok(false), vec![], vec![])
    );
    site.talk("h", "fire", 0);
    assert!(site.library().burst(&BurstId::parse("1").unwrap()).is_err());
}

#[test]
fn voice_that_the_disk_could_not_take_is_a_counted_gap_in_a_burst_that_is_still_there() {
    let mut site = Site::new();
    site.begin("alice", "fire");
    let mut waiting = crate::collector::Batch::default();
    for _ in 0..2 {
        site.speak();
        waiting.updates.extend(site.collector.take_batch(site.now).0.updates);
        assert_eq!((waiting.shed().packets, waiting.updates.len()), (20, 1));
    }
    site.writer().write(&mut waiting, START).unwrap();
    site.speak();
    site.feed(Entry::Ended { seat: None, lost_packets: 2 });
    site.flush();
    let burst = site.library().burst(&BurstId::parse("1").unwrap()).unwrap().burst;
    assert_eq!((burst.lost_packets, burst.is_running, site.played("1")), (42, false, (20, 60)));
    assert!(
        Writer::open(site.path(), site.settings.clone(), START)
            .is_err_and(|error| error.to_string().contains("another server"))
    );
}

#[test]
fn whatever_holds_and_crashes_leave_of_an_archive_verifies_and_plays_whole() {
    for seed in 0..8 {
        let (mut random, mut site) = (fastrand::Rng::with_seed(seed), Site::new());
        site.settings.max_age = Duration::from_millis(3_000_000);
        site.restart();
        let filter = Filter { user: Some("held".into()), ..Filter::default() };
        let hold = Hold { name: "inquiry".into(), filter, by: "chief".into(), placed: START };
        site.writer().set_hold("inquiry", Some(hold)).unwrap();
        let mut held = 0;
        for _ in 0..20 {
            let user = *random.choice(&["held", "other", "other"]).unwrap();
            held += usize::from(user == "held");
            site.begin(user, "fire");
            // A file may end in the middle of a burst.
            for _ in 0..random.u8(1..4) {
                site.speak();
                site.flush();
                site.now += random.choice([0, 600_000]).unwrap();
                let now = START + site.now;
                site.writer().expire(now).unwrap();
            }
            if random.u8(..4) == 0 {
                site.restart();
            }
        }
        assert_eq!(site.faults(), [""; 0], "seed {seed}");
        let library = site.library();
        let left = library.oldest_first(&Filter::default(), 100).unwrap().items;
        assert_eq!(left.iter().filter(|own| own.burst.user == "held").count(), held, "seed {seed}");
        assert!(
            left.len() < 20 && left.iter().all(|own| library.read_voice(own, |_| Ok(())).is_ok()),
            "seed {seed}"
        );
    }
}

#[test]
fn a_changed_byte_is_never_played_and_costs_an_index_that_is_made_again_only_its_block() {
    let mut site = Site::new();
    site.talk("alice", "fire", 0);
    let file = journal::path(site.path(), 1);
    let first = std::fs::metadata(&file).unwrap().len() as usize;
    site.talk("bob", "fire", 0);
    site.writer = None;
    let whole = std::fs::read(&file).unwrap();
    let is_whole = |site: &Site, number| {
        let library = site.library();
        library.is_whole(&library.burst(&BurstId::parse(number).unwrap()).unwrap()).unwrap()
    };
    for at in (first - 3000..first - 100).step_by(700) {
        let mut changed = whole.clone();
        changed[at] ^= 0x40;
        std::fs::write(&file, changed).unwrap();
        assert_eq!(
            (is_whole(&site, "1"), site.played("1"), is_whole(&site, "2")),
            (false, (20, 40), true)
        );
    }
    std::fs::remove_dir_all(site.path().join("index")).unwrap();
    site.restart();
    assert_eq!(
        (site.users(Filter::default()), site.played("2")),
        (vec!["bob".into(), "alice".into()], (40, 40))
    );
    assert_ne!(site.faults(), [""; 0]);
}

/// The sample must never be written again: it stands for what sites have stored.
#[test]
fn a_journal_of_the_first_format_opens_whole() {
    let mut site = Site::new();
    let sample = Path::new(env!("CARGO_MANIFEST_DIR")).join("src/archive/version-1.journal");
    site.writer = None;
    std::fs::remove_dir_all(site.path()).and_then(|()| std::fs::create_dir(site.path())).unwrap();
    std::fs::copy(sample, journal::path(site.path(), 1)).unwrap();
    site.restart();
    let burst = site.library().burst(&BurstId::parse("1").unwrap()).unwrap().burst;
    assert_eq!(
        (&*burst.user, &*burst.party.group, burst.started, burst.call),
        ("alice", "fire", START, 7)
    );
    assert_eq!((site.played("1"), site.faults()), ((40, 40), vec![]));
    assert_eq!(site.library().holds().unwrap().items[0].0.by, "chief");
}
