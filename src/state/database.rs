//! The SQLite file: opening it, noticing that it was harmed, and setting it aside.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use rusqlite::config::DbConfig;
use rusqlite::{Connection, OpenFlags};
use rustix::fs::{Access, access};

use super::StateError;
use crate::base::clock::Now;

pub const FILE: &str = "state.db";

/// The format, kept as `user_version`. A new table does not change it.
pub const VERSION: i32 = 1;

/// What SQLite adds to the name for the file itself, its write-ahead log, and the log's index.
const SUFFIXES: [&str; 3] = ["", "-wal", "-shm"];

/// A higher `user_version` is garbage, and no later release's.
const HIGHEST_VERSION: i32 = 0xff_ffff;

/// How a database file starts, and where its header has some fields (SQLite's file format, §1.3).
const MAGIC: &[u8; 16] = b"SQLite format 3\0";
const PAGE_SIZE_OFFSET: u64 = 16;
const WRITE_VERSION_OFFSET: u64 = 18;
const PAGE_COUNT_OFFSET: u64 = 28;
const VERSION_OFFSET: u64 = 60;

/// How long another process's transaction is waited for.
const BUSY_TIMEOUT: Duration = Duration::from_secs(3);

/// A file of up to this size is read through when it is opened. A larger one would delay the
/// start, and its damage is found when the page is next read.
const MOST_CHECKED: u64 = 64 << 20;

/// The open state file.
pub struct Database {
    pub connection: Connection,
    /// Closed after the connection: closing any descriptor drops the process's locks on a file.
    file: File,
    /// For each of [`SUFFIXES`].
    seen: [Option<Seen>; 3],
}

/// What stood under a name.
#[derive(Clone, Copy)]
struct Seen {
    inode: u64,
    length: u64,
}

/// Makes the folder if it is absent, and keeps other gateways out of it until the result is dropped.
pub fn lock(folder: &Path) -> io::Result<File> {
    let lock = File::open(folder).or_else(|_| {
        let mut builder = DirBuilder::new();
        builder.recursive(true).mode(0o700).create(folder)?;
        File::open(folder)
    })?;
    lock.lock()?;
    Ok(lock)
}

/// Opens a file that only its owner may read, and makes it if it is absent.
pub fn open_private(path: &Path) -> io::Result<File> {
    let mut options = OpenOptions::new();
    options.read(true).write(true).create(true).mode(0o600);
    options.open(path)
}

impl Database {
    /// The caller holds the folder's [`lock`].
    pub fn open(folder: &Path) -> Result<Self, StateError> {
        let [main, log, index] = paths(folder);
        if !main.try_exists()? {
            // Another process may still have the index of the deleted file in its memory.
            let _ = fs::remove_file(index);
            if log.exists() {
                return Err(StateError::Damaged("it has been deleted".into()));
            }
        }

        // SQLite gives its other files this one's permissions.
        let file = open_private(&main)?;
        let connection = connect(&main, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
        let version = version_of(&connection)?;
        if forbids_writes(&file) {
            return Err(StateError::Damaged("its header forbids writes".into()));
        }
        connection.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA cell_size_check = ON;
             PRAGMA journal_size_limit = 16777216; PRAGMA cache_size = -16384;
             PRAGMA temp_store = MEMORY;",
        )?;
        connection.set_prepared_statement_cache_capacity(64);

        if version == 0 {
            connection.pragma_update(None, "user_version", VERSION)?;
            connection.execute_batch("PRAGMA wal_checkpoint")?;
        } else if file.metadata()?.len() <= MOST_CHECKED {
            let finding: String =
                connection.query_row("PRAGMA quick_check(1)", [], |row| row.get(0))?;
            if finding != "ok" {
                return Err(StateError::Damaged(finding));
            }
        }

        Ok(Self {
            connection,
            file,
            seen: look(folder),
        })
    }

    /// Whether the folder still holds the files that are open. SQLite itself would go on writing
    /// to a deleted file, and would fault on reading an index that was cut short.
    pub fn is_in_place(&mut self, folder: &Path) -> Result<bool, StateError> {
        let now = look(folder);
        let (mut is_in_place, mut is_cut_short) = (true, false);
        for ((suffix, was), is) in SUFFIXES.iter().zip(self.seen).zip(now) {
            match (was, is) {
                (None, _) => {}
                (Some(was), Some(is)) if was.inode == is.inode => match *suffix {
                    _ if is.length >= was.length => {}
                    // Only the log ever shrinks by itself.
                    "-wal" => {}
                    // As after `VACUUM`. The file is checked when it is opened again.
                    "" if stated_length(&self.file) == Some(is.length) => is_in_place = false,
                    _ => is_cut_short = true,
                },
                _ => is_in_place = false,
            }
        }

        if is_cut_short || !has_magic(&self.file) {
            return Err(StateError::Damaged("it was overwritten".into()));
        }
        self.seen = now;
        Ok(is_in_place)
    }

    /// Changes whenever another process has written.
    pub fn data_version(&self) -> rusqlite::Result<i64> {
        self.connection
            .query_row("PRAGMA data_version", [], |row| row.get(0))
    }

    /// Moves the log into the file, and closes both.
    pub fn close(self) {
        let _ = self
            .connection
            .set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, false);
    }

    /// Whether the folder's file is still this one, and so is this process's to set aside.
    pub fn is_named_in(&self, folder: &Path) -> bool {
        let [named, ..] = look(folder);
        let own = self.file.metadata().ok().map(|own| own.ino());
        named.map(|named| named.inode) == own
    }
}

/// Renames the files so that a new one can be made, and returns the name of the old.
pub fn set_aside(folder: &Path) -> io::Result<String> {
    let mut stamp = Now::read().unix.as_secs();
    let name = loop {
        let name = format!("damaged-{stamp}.db");
        let is_taken = |suffix: &&str| folder.join(format!("{name}{suffix}")).exists();
        if !SUFFIXES.iter().any(is_taken) {
            break name;
        }
        stamp += 1;
    };

    for (path, suffix) in paths(folder).iter().zip(SUFFIXES) {
        match fs::rename(path, folder.join(format!("{name}{suffix}"))) {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
            _ => {}
        }
    }
    Ok(name)
}

/// Finds what would stop [`Database::open`], and writes nothing. Not for a process that has the
/// file open.
pub fn inspect(folder: &Path) -> Result<(), StateError> {
    let folder = std::path::absolute(folder)?;
    let nearest = folder.ancestors().find(|path| path.exists());
    let nearest = nearest.unwrap_or(&folder);
    let unusable = |path: &Path, cause: &dyn ToString| {
        StateError::Unusable(format!("{}: {}", path.display(), cause.to_string()))
    };

    if !nearest.is_dir() {
        return Err(unusable(nearest, &"this is not a folder"));
    }
    access(nearest, Access::WRITE_OK | Access::EXEC_OK)
        .map_err(|cause| unusable(nearest, &cause))?;

    let path = folder.join(FILE);
    if !path.exists() {
        return Ok(());
    }
    access(&path, Access::READ_OK | Access::WRITE_OK).map_err(|cause| unusable(&path, &cause))?;

    // Damage stops nothing: the gateway sets such a file aside.
    let (file, mut version) = (File::open(&path)?, [0; 4]);
    if has_magic(&file)
        && file.read_exact_at(&mut version, VERSION_OFFSET).is_ok()
        && let Err(newer @ StateError::Newer(_)) = known(i32::from_be_bytes(version))
    {
        return Err(newer);
    }
    Ok(())
}

/// For a command that reads beside a gateway, or with none running. `None` if there is no file yet.
pub fn open_to_read(folder: &Path) -> Result<Option<Connection>, StateError> {
    let [main, log, _] = paths(folder);
    if !main.try_exists()? {
        return Ok(None);
    }

    // Even a reader makes a log, unless it is told that the file will not change (SQLite's
    // "Write-Ahead Logging", §5). With no log, no gateway has the file open, and the file is whole.
    let flags = OpenFlags::SQLITE_OPEN_READ_ONLY;
    let connection = if access(folder, Access::WRITE_OK).is_err() && !log.try_exists()? {
        let path = percent_encode(main.as_os_str().as_bytes(), NON_ALPHANUMERIC);
        let uri = format!("file:{path}?immutable=1");
        open_as(uri.as_ref(), flags | OpenFlags::SQLITE_OPEN_URI)?
    } else {
        connect(&main, flags)?
    };
    version_of(&connection)?;
    Ok(Some(connection))
}

fn connect(path: &Path, access: OpenFlags) -> Result<Connection, StateError> {
    // A relative path that starts with `file:` would be taken for a URI.
    let path = std::path::absolute(path)?;
    open_as(&path, access)
}

/// `name` is an absolute path, or a URI.
fn open_as(name: &Path, access: OpenFlags) -> Result<Connection, StateError> {
    let connection = Connection::open_with_flags(name, access | OpenFlags::SQLITE_OPEN_NO_MUTEX)?;
    connection.busy_timeout(BUSY_TIMEOUT)?;
    // So that a damaged file is left as it was found.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    Ok(connection)
}

fn version_of(connection: &Connection) -> Result<i32, StateError> {
    known(connection.query_row("PRAGMA user_version", [], |row| row.get(0))?)
}

fn known(version: i32) -> Result<i32, StateError> {
    match version {
        0..=VERSION => Ok(version),
        _ if (0..=HIGHEST_VERSION).contains(&version) => Err(StateError::Newer(version)),
        _ => Err(StateError::Damaged(format!("it claims format {version}"))),
    }
}

/// SQLite opens a file of an unknown write version as read-only, and calls it sound.
fn forbids_writes(file: &File) -> bool {
    let mut version = [0];
    let read = file.read_exact_at(&mut version, WRITE_VERSION_OFFSET);
    read.is_ok() && version[0] > 2
}

/// How long the header says that the file is.
fn stated_length(file: &File) -> Option<u64> {
    let (mut size, mut count) = ([0; 2], [0; 4]);
    file.read_exact_at(&mut size, PAGE_SIZE_OFFSET).ok()?;
    file.read_exact_at(&mut count, PAGE_COUNT_OFFSET).ok()?;

    let page_size = match u16::from_be_bytes(size) {
        1 => 65_536,
        size => u64::from(size),
    };
    Some(page_size * u64::from(u32::from_be_bytes(count)))
}

fn has_magic(file: &File) -> bool {
    let mut start = [0; MAGIC.len()];
    file.read_exact_at(&mut start, 0).is_ok() && start == *MAGIC
}

fn paths(folder: &Path) -> [PathBuf; 3] {
    SUFFIXES.map(|suffix| folder.join(format!("{FILE}{suffix}")))
}

fn look(folder: &Path) -> [Option<Seen>; 3] {
    paths(folder).map(|path| {
        let metadata = path.metadata().ok()?;
        Some(Seen {
            inode: metadata.ino(),
            length: metadata.len(),
        })
    })
}
