//! Faults of disks and files.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures_util::future::try_join_all;
use tiergrid_api::ErrorCode;
use tokio::time::sleep;
use walkdir::WalkDir;

use super::{Nemesis, write_filler};
use crate::history::{Action, Outcome};
use crate::plan::Step;
use crate::testbed::{Control, Host, Testbed};
use crate::wait::{RECOVERY_TIMEOUT, wait_for};

/// Where the shim notes how much of a file has been synced.
const SYNCED: &str = "user.synced";
/// How long a node runs on after its disk has stopped. Whatever it acknowledges then, it has not synced.
const POWER_OFF_TO_KILL: Duration = Duration::from_millis(500);
const DAMAGED_BYTES: usize = 16;
/// More than the redo log's block cache holds.
const UNREAD_LOG_BYTES: usize = 6 << 20;

/// The files beneath a directory, with their lengths.
fn files_in(dir: &Path) -> Result<Vec<(PathBuf, u64)>> {
    let mut files = Vec::new();
    for entry in WalkDir::new(dir).sort_by_file_name() {
        let entry = entry?;
        if entry.file_type().is_file() {
            files.push((entry.path().to_owned(), entry.metadata()?.len()));
        }
    }
    Ok(files)
}

pub async fn lose_power(nemesis: &Nemesis<'_>, targets: &[Host], step: &Step) -> Result<String> {
    targets.iter().try_for_each(|host| host.controls.set(Control::PowerOff, 1))?;
    sleep(POWER_OFF_TO_KILL).await;
    // The GlusterFS client is killed first. Otherwise the node's exit would make it flush its cache to the server.
    let gluster = nemesis.testbed.gluster().ok();
    let mounts = || {
        let is_target =
            |index: &usize| targets.iter().any(|host| host.name == nemesis.testbed.host(*index).name);
        (0..nemesis.testbed.hosts.len()).filter(is_target).filter_map(|index| Some((gluster?, index)))
    };
    mounts().try_for_each(|(gluster, index)| gluster.kill_client(index))?;
    try_join_all(targets.iter().map(Host::kill)).await?;
    targets.iter().try_for_each(|host| host.controls.set(Control::PowerOff, 0))?;

    // While any node runs, there is no telling whose unsynced bytes those on central storage are.
    let shared = (targets.len() == nemesis.testbed.hosts.len()).then(|| nemesis.plan.shared_dir());
    let mut noted = 0;
    let mut dropped = 0;
    for dir in targets.iter().map(Host::data_dir).chain(shared) {
        for (path, length) in files_in(&dir)? {
            let synced =
                xattr::get(&path, SYNCED)?.and_then(|bytes| bytes.try_into().ok()).map(u64::from_ne_bytes);
            noted += usize::from(synced.is_some());
            let unsynced = length.saturating_sub(synced.unwrap_or(0));
            // Every other time, a few bytes got through, as in a torn write.
            let lost = unsynced.saturating_sub(step.entropy % 2 * (step.entropy % 97));
            File::options().write(true).open(&path)?.set_len(length - lost)?;
            dropped += lost;
        }
    }
    ensure!(noted > 0, "no sync was noted: put --output on a file system with extended attributes");
    sleep(step.duration).await;
    try_join_all(mounts().map(|(gluster, index)| gluster.mount(index))).await?;
    nemesis.testbed.start_all().await?;
    Ok(format!("{dropped} unsynced bytes dropped"))
}

/// Fills the disks to the last block, and goes on taking what the node frees. The first fill is retried, because the
/// node may release its reserved space just before the free blocks are counted.
pub async fn fill(targets: &[Host], step: &Step) -> Result<String> {
    const FREE_BLOCKS_MAX: u64 = 256;
    let script = format!(
        "take() {{ dd if=/dev/zero bs=1M >>/data/filler 2>/dev/null; }}
         fallocate -l $(($(stat -f -c '%a * %S' /data) / 100 * 99)) /data/filler
         for try in 1 2 3 4 5; do take; free=$(stat -f -c %a /data); [ $free -lt {FREE_BLOCKS_MAX} ] && break; done
         echo $free
         n={}; while [ $n -gt 0 ]; do sleep 1; take; n=$((n - 1)); done
         rm /data/filler",
        step.duration.as_secs()
    );
    for free in try_join_all(targets.iter().map(|host| host.shell(&script))).await? {
        ensure!(free.trim().parse::<u64>()? < FREE_BLOCKS_MAX, "{free} blocks were still free");
    }
    Ok("no space was left".into())
}

pub async fn fill_all(nemesis: &Nemesis<'_>, step: &Step) -> Result<String> {
    let start = nemesis.recorder.now();
    fill(&nemesis.testbed.hosts, step).await?;
    // The last second is left out, since the disks are not all freed at the same moment.
    let history = nemesis.recorder.history();
    let end = nemesis.recorder.now() - Duration::from_secs(1);
    let meanwhile =
        || history.operations.iter().filter(|operation| operation.start > start && operation.end < end);
    let refusals: Vec<_> =
        meanwhile().filter(|o| o.outcome == Outcome::Refused(ErrorCode::DiskFull)).collect();
    let full_since = refusals.first().context("no write was refused with `disk_full`")?.end;
    let reads = meanwhile()
        .filter(|o| matches!(o.action, Action::ReadRegister { .. }) && o.outcome.is_served())
        .filter(|o| o.start > (full_since + end) / 2)
        .count();
    ensure!(reads > 0, "no read was served while the disks were full");
    Ok(format!("{} writes refused, and reads went on", refusals.len()))
}

fn empty_data_dir(host: &Host) -> Result<usize> {
    let files = files_in(&host.data_dir())?.len();
    // The directory itself stays, since it is mounted.
    for entry in fs::read_dir(host.data_dir())? {
        let path = entry?.path();
        if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) }?;
    }
    Ok(files)
}

pub async fn wipe(testbed: &Testbed, step: &Step) -> Result<String> {
    let host = testbed.host(step.target);
    host.kill().await?;
    let files = empty_data_dir(host)?;
    ensure!(files > 0, "{} had no files", host.name);
    sleep(step.duration).await;
    host.start().await?;
    Ok(format!("{files} files deleted"))
}

/// Inverts some bytes of the largest RocksDB file beneath one of the node's directories.
pub async fn damage(nemesis: &Nemesis<'_>, step: &Step, beneath: &str) -> Result<String> {
    let Nemesis { testbed, cluster, .. } = *nemesis;
    let host = testbed.host(step.target);
    // An orderly stop flushes the data into files.
    host.stop().await?;
    let files = files_in(&host.data_dir().join(beneath))?.into_iter();
    let stored =
        files.filter(|(path, _)| path.extension().is_some_and(|kind| kind == "sst" || kind == "log"));
    let (path, length) = stored.max_by_key(|(_, length)| *length).context("there is no file to damage")?;
    let offset = step.entropy % (length / 2).max(1);
    let file = File::options().read(true).write(true).open(&path)?;
    let mut bytes = [0; DAMAGED_BYTES];
    file.read_exact_at(&mut bytes, offset)?;
    file.write_all_at(&bytes.map(|byte| !byte), offset)?;
    sleep(step.duration).await;

    let logged = host.log().len();
    host.start().await?;
    let what = format!("byte {offset} of {}", path.strip_prefix(host.data_dir())?.display());
    cluster.wait_ready().await?;
    // This reads every file, so no undetected damage is left to combine with a later fault.
    cluster.verify().await?;
    let noticed = host.log()[logged..].contains("Corruption");
    Ok(format!("{what}; {}", if noticed { "noticed and repaired" } else { "no longer in use" }))
}

/// The target falls behind. The others restart, so that what it lacks is only in their files, and cannot read those.
pub async fn fail_log_reads(nemesis: &Nemesis<'_>, step: &Step) -> Result<String> {
    let Nemesis { testbed, cluster, .. } = *nemesis;
    let backup = testbed.host(step.target);
    let others: Vec<_> = testbed.hosts.iter().filter(|host| host.name != backup.name).collect();
    backup.kill().await?;
    write_filler(cluster, UNREAD_LOG_BYTES).await?;
    try_join_all(others.iter().map(|host| host.stop())).await?;
    try_join_all(others.iter().map(|host| host.start())).await?;
    cluster.wait_ready().await?;

    others.iter().try_for_each(|host| host.controls.set(Control::FailLogReads, 1))?;
    backup.start().await?;
    let hits = || others.iter().map(|host| host.controls.get(Control::Hits)).sum::<std::io::Result<i64>>();
    wait_for("a read of the log to fail", RECOVERY_TIMEOUT, async || Ok((hits()? > 0).then_some(()))).await?;
    sleep(step.duration).await;
    let failed = hits()?;
    for host in &others {
        host.controls.set(Control::FailLogReads, 0)?;
        host.controls.take_hits()?;
    }
    Ok(format!("{failed} reads failed"))
}
