//! The hint database: a header line, then a line for each program, least recently learned first.
//!
//! Every line has its own checksum, so damage costs only the programs that it touches. Lines stay
//! text in memory and are parsed when their program starts.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use drowse_powermodel::ByteSize;

use super::program::{Key, Program};

const FILE_NAME: &str = "hints.db";
const MAGIC: &str = "drowse-hints ";
const FORMAT: u32 = 1;
/// The largest size limit that can be configured, and so the most that is ever read.
pub const MAX_SIZE: ByteSize = ByteSize::mib(256);

#[derive(Debug, thiserror::Error)]
pub enum DatabaseError {
    #[error(
        "{path:?} has format {format}, and this drowse-agent reads format {FORMAT}: upgrade \
         drowse-agent, or remove the file to learn anew"
    )]
    Newer { path: PathBuf, format: u32 },
    #[error("cannot read the hint database {path:?}: {cause}; check `learn.directory`")]
    Unreadable { path: PathBuf, cause: io::Error },
}

struct Entry {
    key: Key,
    /// The checksum, the key and the program, with tabs between them.
    line: String,
}

impl Entry {
    fn new(key: Key, program: &Program) -> Option<Self> {
        let (key_text, program) = (serde_json::to_string(&key), serde_json::to_string(program));
        let body = format!("{}\t{}", key_text.ok()?, program.ok()?);
        Some(Self { key, line: format!("{:08x}\t{body}", crc32fast::hash(body.as_bytes())) })
    }

    fn parse(line: Vec<u8>) -> Option<Self> {
        let line = String::from_utf8(line).ok()?;
        let (checksum, body) = line.split_once('\t')?;
        if u32::from_str_radix(checksum, 16).ok()? != crc32fast::hash(body.as_bytes()) {
            return None;
        }
        Some(Self { key: serde_json::from_str(body.split_once('\t')?.0).ok()?, line })
    }

    fn bytes(&self) -> u64 {
        self.line.len() as u64 + 1
    }
}

pub struct Database {
    path: PathBuf,
    /// The size limit, less the header.
    room_bytes: u64,
    entries: Vec<Entry>,
    changed: bool,
    /// Lines that were dropped on opening.
    pub damaged_lines: u64,
}

fn header() -> String {
    format!("{MAGIC}{FORMAT}\n")
}

impl Database {
    /// Reads the database in `directory`. A missing one is empty.
    pub fn open(directory: &Path, limit: ByteSize) -> Result<Self, DatabaseError> {
        let path = directory.join(FILE_NAME);
        let unreadable = |cause| DatabaseError::Unreadable { path: path.clone(), cause };
        let mut database = Self {
            path: path.clone(),
            room_bytes: limit.0.saturating_sub(header().len() as u64),
            entries: Vec::new(),
            changed: false,
            damaged_lines: 0,
        };
        let file = match File::open(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(database),
            file => file.map_err(unreadable)?,
        };
        for (index, line) in BufReader::new(file.take(MAX_SIZE.0)).split(b'\n').enumerate() {
            let line = line.map_err(unreadable)?;
            match format_in(&line).filter(|_| index == 0) {
                Some(format) if format > FORMAT => {
                    return Err(DatabaseError::Newer { path, format });
                }
                Some(_) => {}
                None => match Entry::parse(line) {
                    Some(entry) => database.entries.push(entry),
                    None => database.damaged_lines += 1,
                },
            }
        }
        database.evict();
        Ok(database)
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn keys(&self) -> impl Iterator<Item = &Key> {
        self.entries.iter().map(|entry| &entry.key)
    }

    pub fn get(&self, key: &Key) -> Option<Program> {
        let entry = self.entries.iter().rfind(|entry| entry.key == *key)?;
        serde_json::from_str(entry.line.splitn(3, '\t').nth(2)?).ok()
    }

    /// Stores a program, cut short if it alone is over the limit, and evicts others to make room.
    pub fn put(&mut self, key: &Key, mut program: Program) {
        self.entries.retain(|entry| entry.key != *key);
        self.changed = true;
        while let Some(entry) = Entry::new(key.clone(), &program) {
            if entry.bytes() <= self.room_bytes {
                self.entries.push(entry);
                return self.evict();
            }
            if !program.shorten() {
                return;
            }
        }
    }

    fn evict(&mut self) {
        let mut bytes = 0;
        let fits = |entry: &&Entry| {
            bytes += entry.bytes();
            bytes <= self.room_bytes
        };
        let kept = self.entries.iter().rev().take_while(fits).count();
        self.entries.drain(..self.entries.len() - kept);
    }

    /// Replaces the file if anything was learned. It is not synced, because that would wake the
    /// disk: the checksums deal with a crash.
    pub fn save(&mut self) -> io::Result<()> {
        if !self.changed {
            return Ok(());
        }
        if let Some(directory) = self.path.parent() {
            fs::create_dir_all(directory)?;
        }
        let temporary = self.path.with_extension("new");
        // Arguments can hold secrets, and file names are private.
        let file =
            File::options().write(true).create(true).truncate(true).mode(0o600).open(&temporary)?;
        let mut file = io::BufWriter::new(file);
        file.write_all(header().as_bytes())?;
        self.entries.iter().try_for_each(|entry| writeln!(file, "{}", entry.line))?;
        file.flush()?;
        fs::rename(temporary, &self.path)?;
        self.changed = false;
        Ok(())
    }
}

fn format_in(header: &[u8]) -> Option<u32> {
    str::from_utf8(header).ok()?.strip_prefix(MAGIC)?.trim_end().parse().ok()
}

#[cfg(test)]
mod tests {
    use std::ffi::OsStr;
    use std::os::unix::ffi::OsStrExt;

    use super::super::name::Name;
    use super::super::program::{FileUse, Shape};
    use super::*;

    const LIMIT: ByteSize = ByteSize::kib(16);

    fn key(number: usize) -> Key {
        Key {
            executable: Name::new("/usr/bin/make"),
            directory: Name::new(OsStr::from_bytes(b"/src/caf\xe9\t\n")),
            arguments: vec![Name::new(number.to_string())],
        }
    }

    fn program(files: u32) -> Program {
        let file = |index| FileUse {
            path: Name::new(format!("/src/{index}.c")),
            first_s: index,
            last_s: index,
            history: 1,
            shape: Shape::Whole,
        };
        Program { runs: 1, files: (0..files).map(file).collect(), ..Default::default() }
    }

    fn saved(programs: usize, files: u32) -> (tempfile::TempDir, PathBuf) {
        let directory = tempfile::tempdir().unwrap();
        let mut database = Database::open(directory.path(), LIMIT).unwrap();
        (0..programs).for_each(|number| database.put(&key(number), program(files)));
        database.save().unwrap();
        (directory, database.path)
    }

    #[test]
    fn a_program_is_found_by_its_whole_key_after_a_restart() {
        let (directory, _) = saved(1, 3);
        let database = Database::open(directory.path(), LIMIT).unwrap();
        assert_eq!(database.get(&key(0)), Some(program(3)));
        assert_eq!(database.get(&key(1)), None);
        assert_eq!(database.get(&Key { directory: Name::new("/"), ..key(0) }), None);
    }

    #[test]
    fn a_damaged_byte_costs_only_the_lines_beside_it() {
        let (directory, path) = saved(4, 1);
        let clean = fs::read(&path).unwrap();
        for at in 0..clean.len() {
            let mut bytes = clean.clone();
            bytes[at] ^= 0x90;
            fs::write(&path, bytes).unwrap();
            let database = Database::open(directory.path(), LIMIT).unwrap();
            assert!(database.damaged_lines > 0 && database.len() >= 2, "byte {at}");
            assert!(database.keys().all(|key| database.get(key) == Some(program(1))));
        }
    }

    #[test]
    fn a_file_cut_short_keeps_its_whole_lines() {
        let (directory, path) = saved(3, 2);
        let bytes = fs::read(&path).unwrap();
        fs::write(&path, &bytes[..bytes.len() - 10]).unwrap();
        let database = Database::open(directory.path(), LIMIT).unwrap();
        assert_eq!((database.len(), database.damaged_lines), (2, 1));
    }

    #[test]
    fn the_oldest_programs_go_when_the_limit_is_reached() {
        let (directory, path) = saved(40, 20);
        assert!(fs::metadata(path).unwrap().len() <= LIMIT.0);
        let database = Database::open(directory.path(), LIMIT).unwrap();
        assert!(database.get(&key(0)).is_none() && database.get(&key(39)).is_some());
    }

    #[test]
    fn a_program_over_the_limit_keeps_its_earliest_files() {
        let (directory, _) = saved(1, 2000);
        let kept = Database::open(directory.path(), LIMIT).unwrap().get(&key(0)).unwrap();
        assert!(kept.files.len() > 50);
        assert_eq!(kept, program(kept.files.len() as u32));
    }

    #[test]
    fn a_newer_format_is_refused() {
        let (directory, path) = saved(1, 1);
        fs::write(path, "drowse-hints 2\n").unwrap();
        let error = Database::open(directory.path(), LIMIT).err().unwrap();
        assert!(error.to_string().contains("has format 2"), "{error}");
    }

    #[test]
    fn the_sample_of_format_1_opens() {
        let samples = Path::new(env!("CARGO_MANIFEST_DIR")).join("src/monitor/samples");
        let database = Database::open(&samples, LIMIT).unwrap();
        let program = database.get(database.keys().next().unwrap()).unwrap();
        assert_eq!((database.damaged_lines, program.files.len()), (0, 3));
        assert!(!program.metadata.is_empty() && !program.writes.is_empty());
    }
}
