//! A disk in memory, with a page cache that fails as Linux's does.

use crate::runtime::storage::volume::{FileSize, Volume, VolumeFile};
use kvnode_support::thread::lock;
use kvnode_values::rng::Rng;
use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard};

const PAGE: u64 = 4096;

/// The bytes of one page.
type PageBytes = Arc<[u8; PAGE as usize]>;
/// Runs in place of a wait on the disk, on the thread that is waiting.
type Hang = Arc<dyn Fn() + Send + Sync>;

/// A page that takes space. After a failed sync it may be clean, and yet differ from the disk.
#[derive(Clone, Default)]
struct Page {
    cached: Option<PageBytes>,
    dirty: bool,
    on_disk: Option<PageBytes>,
}

impl Page {
    fn bytes(&self) -> Option<&PageBytes> {
        self.cached.as_ref().or(self.on_disk.as_ref())
    }
}

/// A file, by page number.
#[derive(Clone, Default)]
struct Inode {
    pages: BTreeMap<u64, Page>,
    length: u64,
    length_on_disk: u64,
}

impl Inode {
    /// Writes out the dirty pages that `reaches_disk` picks, and marks all of them clean.
    fn write_back(&mut self, mut reaches_disk: impl FnMut() -> bool) {
        for page in self.pages.values_mut() {
            if std::mem::take(&mut page.dirty) && reaches_disk() {
                page.on_disk = page.cached.take();
            }
        }
        if reaches_disk() {
            self.length_on_disk = self.length;
        }
    }

    fn evict_clean_pages(&mut self) {
        self.pages.values_mut().filter(|page| !page.dirty).for_each(|page| page.cached = None);
    }

    fn set_length(&mut self, length: u64) {
        self.length = length;
        self.pages.split_off(&length.div_ceil(PAGE));
    }
}

/// Everything that outlives a process.
#[derive(Clone, Default)]
pub(crate) struct Machine {
    inodes: Vec<Inode>,
    names: BTreeMap<String, usize>,
    names_on_disk: BTreeMap<String, usize>,
}

impl Machine {
    /// Any part of what was not synced may have reached the disk.
    pub(crate) fn cut_power(&mut self, rng: &mut Rng) {
        let share = [0.0, 0.5, 0.95, 1.0][rng.index(4)];
        for inode in &mut self.inodes {
            inode.write_back(|| rng.chance(share));
            inode.evict_clean_pages();
            inode.set_length(inode.length_on_disk);
        }
        if rng.chance(0.5) {
            self.names.clone_from(&self.names_on_disk);
        }
        self.names_on_disk.clone_from(&self.names);
    }

    pub(crate) fn used_bytes(&self) -> u64 {
        self.names.values().map(|&inode| self.inodes[inode].pages.len() as u64 * PAGE).sum()
    }
}

/// A machine, and the faults that are in store for it.
pub(crate) struct FaultState {
    pub machine: Machine,
    rng: Rng,
    pub capacity: u64,
    /// The capacity is a quota, which free space does not show.
    pub quota: bool,
    /// The chance that a read, or a write of a page, fails.
    pub page_failures: f64,
    /// The chance that a sync, a change of length or a change of name fails.
    pub sync_failures: f64,
    /// Operations until `hang` runs, and `at_hang` is taken.
    pub hang_in: Option<u64>,
    pub hang: Option<Hang>,
    /// The machine as a process would leave it that was killed in the hang.
    pub at_hang: Option<Machine>,
}

impl FaultState {
    fn fails(&mut self, chance: f64) -> io::Result<()> {
        if self.rng.chance(chance) { Err(io::Error::from_raw_os_error(libc::EIO)) } else { Ok(()) }
    }
}

/// A volume on a faulty machine. Clones share it.
#[derive(Clone)]
pub(crate) struct FaultyVolume(Arc<Mutex<FaultState>>);

impl FaultyVolume {
    /// Large, and healthy until told otherwise.
    pub(crate) fn new(machine: Machine, seed: u64) -> Self {
        Self(Arc::new(Mutex::new(FaultState {
            machine,
            rng: Rng::new(seed),
            capacity: 1 << 40,
            quota: false,
            page_failures: 0.0,
            sync_failures: 0.0,
            hang_in: None,
            hang: None,
            at_hang: None,
        })))
    }

    pub(crate) fn state(&self) -> MutexGuard<'_, FaultState> {
        lock(&self.0)
    }

    /// Begins an operation that changes something.
    fn operate(&self) -> MutexGuard<'_, FaultState> {
        let mut state = self.state();
        let due = state.hang_in == Some(0);
        state.hang_in = state.hang_in.and_then(|left| left.checked_sub(1));
        if !due {
            return state;
        }
        state.at_hang = Some(state.machine.clone());
        let hang = state.hang.clone();
        drop(state);
        hang.inspect(|hang| hang());
        self.state()
    }

    fn operate_on_metadata(&self) -> io::Result<MutexGuard<'_, FaultState>> {
        let mut state = self.operate();
        let chance = state.sync_failures;
        state.fails(chance).map(|()| state)
    }

    fn file(&self, inode: usize) -> Arc<dyn VolumeFile> {
        Arc::new(FaultyFile { volume: self.clone(), inode })
    }
}

impl Volume for FaultyVolume {
    fn open(&self, name: &str) -> io::Result<Arc<dyn VolumeFile>> {
        let inode = self.state().machine.names.get(name).copied();
        Ok(self.file(inode.ok_or(io::ErrorKind::NotFound)?))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn VolumeFile>> {
        let machine = &mut self.operate_on_metadata()?.machine;
        machine.names.insert(name.into(), machine.inodes.len());
        machine.inodes.push(Inode::default());
        Ok(self.file(machine.inodes.len() - 1))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut state = self.operate_on_metadata()?;
        let inode = state.machine.names.remove(from).ok_or(io::ErrorKind::NotFound)?;
        state.machine.names.insert(to.into(), inode);
        // POSIX lets a rename that ends in an I/O error have taken effect.
        let chance = state.sync_failures;
        state.fails(chance)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.operate_on_metadata()?.machine.names.remove(name);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let machine = &mut self.operate_on_metadata()?.machine;
        machine.names_on_disk.clone_from(&machine.names);
        Ok(())
    }

    fn free_bytes(&self) -> u64 {
        let state = self.state();
        let capacity = if state.quota { 1 << 40 } else { state.capacity };
        capacity.saturating_sub(state.machine.used_bytes())
    }
}

/// An open file of a faulty volume.
struct FaultyFile {
    volume: FaultyVolume,
    inode: usize,
}

/// The part of one page that a read or a write covers.
struct Piece {
    page: u64,
    in_page: std::ops::Range<usize>,
    in_buffer: std::ops::Range<usize>,
}

fn pieces(offset: u64, length: usize) -> impl Iterator<Item = Piece> {
    let end = offset + length as u64;
    (offset / PAGE..end.div_ceil(PAGE)).map(move |page| {
        let from = offset.max(page * PAGE);
        let to = end.min((page + 1) * PAGE);
        let relative_to = |base: u64| (from - base) as usize..(to - base) as usize;
        Piece { page, in_page: relative_to(page * PAGE), in_buffer: relative_to(offset) }
    })
}

impl VolumeFile for FaultyFile {
    fn size(&self) -> io::Result<FileSize> {
        let inode = &self.volume.state().machine.inodes[self.inode];
        Ok(FileSize { length: inode.length, allocated: inode.pages.len() as u64 * PAGE })
    }

    fn holes_within(&self, length: u64) -> u64 {
        let inode = &self.volume.state().machine.inodes[self.inode];
        (length / PAGE - inode.pages.range(..length / PAGE).count() as u64) * PAGE
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        let mut state = self.volume.state();
        let chance = state.page_failures;
        state.fails(chance)?;
        let inode = &state.machine.inodes[self.inode];
        if offset + out.len() as u64 > inode.length {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        for Piece { page, in_page, in_buffer } in pieces(offset, out.len()) {
            match inode.pages.get(&page).and_then(Page::bytes) {
                Some(bytes) => out[in_buffer].copy_from_slice(&bytes[in_page]),
                None => out[in_buffer].fill(0),
            }
        }
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        let state = &mut *self.volume.operate();
        for Piece { page, in_page, in_buffer } in pieces(offset, data.len()) {
            state.fails(state.page_failures)?;
            let full = state.machine.used_bytes() + PAGE > state.capacity;
            let inode = &mut state.machine.inodes[self.inode];
            if full && !inode.pages.contains_key(&page) {
                let code = if state.quota { libc::EDQUOT } else { libc::ENOSPC };
                return Err(io::Error::from_raw_os_error(code));
            }
            inode.length = inode.length.max(offset + in_buffer.end as u64);
            let page = inode.pages.entry(page).or_default();
            let mut bytes = page.bytes().map_or([0; PAGE as usize], |bytes| **bytes);
            bytes[in_page].copy_from_slice(&data[in_buffer]);
            page.cached = Some(Arc::new(bytes));
            page.dirty = true;
        }
        Ok(())
    }

    fn set_length(&self, length: u64) -> io::Result<()> {
        self.volume.operate_on_metadata()?.machine.inodes[self.inode].set_length(length);
        Ok(())
    }

    fn allocate(&self, length: u64) -> io::Result<()> {
        self.write(0, &vec![0; length as usize])
    }

    fn sync(&self) -> io::Result<()> {
        let state = &mut *self.volume.operate();
        let result = state.fails(state.sync_failures);
        let share = if result.is_ok() { 1.0 } else { [0.0, 0.5, 1.0][state.rng.index(3)] };
        let inode = &mut state.machine.inodes[self.inode];
        inode.write_back(|| state.rng.chance(share));
        if state.rng.chance(0.1) {
            inode.evict_clean_pages();
        }
        result
    }

    fn reload(&self) -> io::Result<()> {
        self.volume.state().machine.inodes[self.inode].evict_clean_pages();
        Ok(())
    }
}
