//! Servers whose wall clock can be stepped, as an operator or NTP steps a machine's.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::Command;
use std::time::{SystemTime, UNIX_EPOCH};

use tempfile::TempDir;

use crate::{Client, Flavor, Launch, project_root, wait_until};

/// One clock, for any number of servers. It must outlive them.
pub struct WallClock {
    dir: TempDir,
    offset: File,
}

impl WallClock {
    pub fn new(flavor: Flavor) -> Self {
        let dir = TempDir::with_prefix_in("clock-", project_root().join("target")).unwrap();
        let path = |name| dir.path().join(name);
        run(Command::new("cc")
            .args(["-Wall", "-Wextra", "-Werror", "-shared", "-fPIC", "-o"])
            .arg(path("shim.so"))
            .arg(project_root().join("redis-tests/modules/wall_clock.c"))
            .arg("-ldl"));
        let offset = File::create(path("offset")).unwrap();
        offset.write_all_at(&0_i64.to_ne_bytes(), 0).unwrap();
        let script = format!(
            "#!/bin/sh\nLD_PRELOAD={:?} WALL_CLOCK_OFFSET={:?} exec {:?} \"$@\"\n",
            path("shim.so"),
            path("offset"),
            flavor.binary()
        );
        // Another test's fork can hold a file of ours open for writing, and then it cannot be run.
        std::fs::write(path("script"), script).unwrap();
        run(Command::new("install").arg(path("script")).arg(path("server")));
        Self { dir, offset }
    }

    /// Without the module.
    pub fn launch(&self) -> Launch {
        Launch::bare(self.program())
    }

    fn program(&self) -> PathBuf {
        self.dir.path().join("server")
    }

    /// Puts the clock this far from the true time, and checks that `client`'s server has followed.
    pub fn set_offset(&self, seconds: i64, client: &mut Client) {
        self.offset.write_all_at(&seconds.to_ne_bytes(), 0).unwrap();
        let now = || SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() as i64;
        wait_until("the server's clock has stepped", || {
            let told: i64 = client.run("TIME").texts()[0].parse().unwrap();
            told.abs_diff(now() + seconds) <= 1
        });
    }
}

fn run(command: &mut Command) {
    assert!(command.status().is_ok_and(|status| status.success()), "{command:?} failed");
}
