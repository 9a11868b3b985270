//! Where a process runs, and what it uses, by `/proc`.

use std::fs::read_to_string;
use std::process::Command;

use crate::harness::{Process, run};

/// The server under test has one core. The load, the origin and Redis share the other.
pub const SERVER_CORE: &str = "0";
pub const LOAD_CORE: &str = "1";

const TICKS_A_SECOND: f64 = 100.0;

/// The process and all below it.
fn family(id: u32) -> Vec<u32> {
    let processes = std::fs::read_dir("/proc").unwrap().flatten();
    let ids = processes.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    let children = ids.filter(|other| stat(*other, 4) == f64::from(id)).collect::<Vec<_>>();
    children.into_iter().flat_map(family).chain([id]).collect()
}

/// A field of `stat`, numbered as in proc(5).
fn stat(id: u32, field: usize) -> f64 {
    let line = read_to_string(format!("/proc/{id}/stat")).unwrap_or_default();
    let value = line.rsplit(") ").next().and_then(|rest| rest.split(' ').nth(field - 3));
    value.and_then(|value| value.parse().ok()).unwrap_or(0.0)
}

fn mebibytes(id: u32, field: &str) -> f64 {
    let status = read_to_string(format!("/proc/{id}/status")).unwrap_or_default();
    let value = status.lines().find_map(|line| line.strip_prefix(field)?.strip_suffix("kB"));
    value.map_or(0.0, |value| value.trim().parse::<f64>().unwrap() / 1024.0)
}

pub fn pin(process: &Process, core: &str) {
    for id in family(process.0.id()) {
        let (pinned, said) = run(Command::new("taskset").args(["-apc", core, &id.to_string()]));
        assert!(pinned, "{said}");
    }
}

pub fn pin_this_thread(core: &str) {
    let mut cores = rustix::thread::CpuSet::new();
    cores.set(core.parse().unwrap());
    rustix::thread::sched_setaffinity(None, &cores).unwrap();
}

pub struct Usage {
    /// Seconds, in user and kernel mode.
    pub cpu: f64,
    /// MiB, now and at the most.
    pub resident: f64,
    pub peak: f64,
}

impl Usage {
    pub fn of(process: &Process) -> Self {
        let all = family(process.0.id());
        let sum = |read: &dyn Fn(u32) -> f64| all.iter().map(|id| read(*id)).sum::<f64>();
        Self {
            cpu: sum(&|id| stat(id, 14) + stat(id, 15)) / TICKS_A_SECOND,
            resident: sum(&|id| mebibytes(id, "VmRSS:")),
            peak: sum(&|id| mebibytes(id, "VmHWM:")),
        }
    }
}
