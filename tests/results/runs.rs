//! The runs that the page asks for. Each finished one is a file, so the work resumes by itself.

use std::cell::RefCell;
use std::fs;
use std::hash::{DefaultHasher, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;
use std::time::Instant;

use anyhow::Context;
use drowse_report::Report;

/// One command of drowse's.
#[derive(Clone, PartialEq)]
pub struct Run {
    /// The workload or trace, for `--only`.
    name: String,
    /// The trace to replay. A live run has none.
    input: Option<PathBuf>,
    preset: String,
    options: String,
    folder: PathBuf,
}

impl Run {
    fn file(&self, ending: &str) -> PathBuf {
        self.folder.join(&self.preset).with_extension(ending)
    }

    pub fn report(&self) -> Option<Report> {
        Report::read(&self.file("json")).ok()
    }

    /// The report of the boot that trained this run.
    pub fn training_report(&self) -> Option<Report> {
        Report::read(&self.folder.join("training").join(&self.preset).with_extension("json")).ok()
    }

    fn execute(&self, drowse: &Path, size: &str) -> anyhow::Result<()> {
        fs::create_dir_all(&self.folder)?;
        let mut command = Command::new(drowse);
        match &self.input {
            Some(input) => command.arg("replay").arg(input).arg("--report").arg(self.file("json")),
            None => command.args(["run", &self.name, "--size", size, "--out"]).arg(&self.folder),
        };
        if self.preset != OWN_POLICY {
            command.args(["--policy", &self.preset]);
        }
        let output = command.args(self.options.split_whitespace()).output()?;
        let said = String::from_utf8_lossy(&output.stderr);
        anyhow::ensure!(output.status.success(), "{command:?} said:\n{said}");
        Ok(())
    }
}

/// In place of a preset, for a recording that is replayed as it was made.
pub const OWN_POLICY: &str = "recorded";

pub struct Runs {
    drowse: PathBuf,
    size: String,
    folder: PathBuf,
    wanted: RefCell<Vec<Run>>,
}

impl Runs {
    /// The folder is named for the programs' contents, so no result of another build is used.
    pub fn new(drowse: &Path, size: &str, out: &Path) -> anyhow::Result<Self> {
        let agent = drowse.with_file_name("drowse-agent");
        let programs = [("drowse", drowse), ("drowse-agent", &agent)];
        let mut build = DefaultHasher::new();
        for (_, path) in programs {
            build.write(&fs::read(path).with_context(|| format!("cannot read {path:?}"))?);
        }
        let folder = out.join(format!("{size}-{:016x}", build.finish()));
        fs::create_dir_all(&folder).with_context(|| format!("cannot make {folder:?}"))?;
        // The runs take hours, and use copies so that a build meanwhile cannot mix in.
        for (name, path) in programs.into_iter().filter(|(name, _)| !folder.join(name).exists()) {
            let partial = folder.join("partial");
            fs::copy(path, &partial).and_then(|_| fs::rename(&partial, folder.join(name)))?;
        }
        Ok(Self {
            drowse: folder.join("drowse"),
            size: size.into(),
            folder,
            wanted: RefCell::default(),
        })
    }

    pub fn is_quick(&self) -> bool {
        self.size == "quick"
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// `drowse run WORKLOAD --policy PRESET OPTIONS`.
    pub fn live(&self, workload: &str, preset: &str, options: &str) -> Run {
        self.want(workload, None, &self.folder.join(workload), preset, options)
    }

    /// `drowse replay TRACE --policy PRESET OPTIONS`.
    pub fn replay(&self, trace: &Path, preset: &str, options: &str) -> Run {
        let name = trace.file_stem().unwrap_or_default().to_string_lossy();
        self.want(&name, Some(trace.into()), &self.folder.join(&*name), preset, options)
    }

    /// The same for the recording of a live run.
    pub fn replay_of(&self, run: &Run, preset: &str, options: &str) -> Run {
        self.want(&run.name, Some(run.file("drowse")), &run.folder.join("replays"), preset, options)
    }

    fn want(
        &self,
        name: &str,
        input: Option<PathBuf>,
        under: &Path,
        preset: &str,
        options: &str,
    ) -> Run {
        let words = [preset].into_iter().chain(options.split_whitespace());
        let folder = under
            .join(words.map(|word| word.trim_start_matches('-')).collect::<Vec<_>>().join("_"));
        let run = Run {
            name: name.into(),
            input,
            preset: preset.into(),
            options: options.into(),
            folder,
        };
        if !self.wanted.borrow().contains(&run) {
            self.wanted.borrow_mut().push(run.clone());
        }
        run
    }

    /// The reports of the live runs that have been asked for and have finished.
    pub fn live_reports(&self) -> Vec<Report> {
        self.wanted
            .borrow()
            .iter()
            .filter(|run| run.input.is_none())
            .filter_map(Run::report)
            .collect()
    }

    pub fn missing(&self) -> usize {
        self.wanted.borrow().iter().filter(|run| run.report().is_none()).count()
    }

    /// Runs what has been asked for and has no result yet, and returns how many failed.
    pub fn run_missing(&self, only: &[String], jobs: usize) -> usize {
        let wanted = self.wanted.borrow();
        let is_chosen = |run: &&Run| only.is_empty() || only.contains(&run.name);
        let missing = || wanted.iter().filter(is_chosen).filter(|run| run.report().is_none());
        // Replays come second, since some need the recordings.
        let failures =
            self.run_each("live run", missing().filter(|run| run.input.is_none()).collect(), jobs);
        let has_input = |run: &&Run| run.input.as_ref().is_some_and(|input| input.exists());
        failures + self.run_each("replay", missing().filter(has_input).collect(), jobs)
    }

    fn run_each(&self, kind: &str, runs: Vec<&Run>, jobs: usize) -> usize {
        let (drowse, size, count) = (&self.drowse, &self.size, runs.len());
        let queue = Mutex::new((1..).zip(runs));
        let next = || queue.lock().expect("no worker panics").next();
        let work = || {
            let fails = |&(number, run): &(usize, &Run)| {
                let began = Instant::now();
                let result = run.execute(drowse, size);
                let Run { name, preset, options, .. } = run;
                println!(
                    "{kind} {number} of {count}, {} s: {name} {preset} {options}",
                    began.elapsed().as_secs()
                );
                result.inspect_err(|error| eprintln!("{error}")).is_err()
            };
            std::iter::from_fn(next).filter(fails).count()
        };
        std::thread::scope(|scope| {
            let workers: Vec<_> = (0..jobs).map(|_| scope.spawn(work)).collect();
            workers.into_iter().map(|worker| worker.join().expect("no worker panics")).sum()
        })
    }
}
