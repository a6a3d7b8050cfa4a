//! A Galera cluster of one node.

use std::net::TcpListener;
use std::path::Path;

use anyhow::{Context, Result};

use super::Setup;
use super::other_releases::{CACHE, as_root, run};

const PROVIDER: &str = "lib/libgalera_smm.so";

impl Setup {
    /// This setup as the only node of a cluster, which listens on a free loopback port.
    pub fn with_galera(&self) -> Result<Self> {
        let provider = self.installation().base().join(PROVIDER);
        if self.installation().base() == Path::new("/usr") && !provider.exists() {
            run(as_root("mkdir").args(["-p", CACHE]))?;
            // Tests run in parallel, and only one of them may fetch. The package has no service.
            let lock = std::fs::File::open(CACHE)?;
            lock.lock()?;
            run(as_root("apt-get").args(["install", "--yes", "--no-install-recommends", "galera-4"]))
                .context("installing the Galera library")?;
        }
        let address = TcpListener::bind("127.0.0.1:0")?.local_addr()?;
        Ok(self.once_installed(&[
            "--wsrep-on".to_owned(),
            format!("--wsrep-provider={}", provider.display()),
            "--wsrep-cluster-address=gcomm://".to_owned(),
            format!("--wsrep-node-address={address}"),
            format!("--wsrep-provider-options=gmcast.listen_addr=tcp://{address};gcache.size=4M"),
            "--binlog-format=ROW".to_owned(),
        ]))
    }
}
