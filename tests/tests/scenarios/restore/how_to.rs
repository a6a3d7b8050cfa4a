//! Runs the commands of `docs/restore.md`.

use std::process::Command;

use anyhow::{Result, ensure};
use recover_tests::archiver::Archiver;
use recover_tests::binary;
use recover_tests::files::workspace;
use recover_tests::server::{Installation, Server, Setup};

use super::{Site, flag};

#[test]
fn the_orders_come_back() -> Result<()> {
    let mut site = Site::new(Setup::small()?)?;
    site.commit("CREATE DATABASE shop; CREATE TABLE shop.orders LIKE t")?;
    let text = std::fs::read_to_string(workspace().join("docs/restore.md"))?.replace("\\\n", "");
    let readme = std::fs::read_to_string(workspace().join("README.md"))?.replace("\\\n", "");
    let blocks = text.split("```sh\n").skip(1).filter_map(|rest| rest.split("```").next());
    let commands: Vec<_> = blocks.flat_map(str::lines).collect();
    let [archive, backup, list, show, revert, restore, chown, start, copy_back] = commands[..] else {
        panic!("the how-to has {commands:?}")
    };
    for way in [&[list, revert][..], &[restore, chown, start]] {
        assert!(readme.contains(&way.join("\n")), "the README has other commands");
    }

    let (live, socket) = (site.scenario.datadir(), site.scenario.server().socket());
    let (folder, tool) = (site.path("srv"), site.setup.installation().program("mariadb-backup")?);
    std::fs::create_dir(&folder)?;
    let mut client = Installation::newer()?.program("mariadb")?;
    client.args(["--no-defaults", "-uroot", "--skip-ssl", &flag("socket", &socket)]);
    let shell = |line: &str, live: &std::path::Path| -> Result<String> {
        let line = line
            .replace("/srv", &folder.to_string_lossy())
            .replace("/var/lib/mysql", &live.to_string_lossy());
        let script = format!(
            "set -o pipefail; recover() {{ {:?} \"$@\"; }}; mariadb() {{ {client:?}; }}
             mariadb-backup() {{ {:?} --no-defaults -uroot {} \"$@\"; }}; {line}",
            binary::debug()?,
            tool.get_program(),
            flag("socket", &socket)
        );
        let environment = tool.get_envs().filter_map(|(name, value)| Some((name, value?)));
        let output = Command::new("bash").args(["-c", &script]).envs(environment).output()?;
        ensure!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
        Ok(String::from_utf8(output.stdout)?)
    };

    assert_eq!(archive, "recover archive --datadir /var/lib/mysql --to /srv/archive");
    let mut archiver = Archiver::start(&live, &folder.join("archive"), &[])?;
    site.catch_up(&mut archiver)?;
    shell(backup, &live)?;
    let morning =
        site.commit("INSERT INTO shop.orders SELECT * FROM t; UPDATE shop.orders SET k = 0 WHERE id < 9")?;
    site.commit("DELETE FROM shop.orders; DELETE FROM t")?;
    site.catch_up(&mut archiver)?;

    let listing = shell(list, &live)?;
    println!("{listing}");
    let line = listing.lines().find(|line| line.contains("2000 deleted")).expect("the deletion is listed");
    let id = line.split_whitespace().next().expect("an id");
    let of_deletion = |command: &str| command.replace("--trx 20", &format!("--trx {id}"));
    assert_eq!(shell(&of_deletion(show), &live)?.matches("shop.orders").count(), 2000);
    site.commit("INSERT IGNORE INTO shop.orders (id, k) VALUES (5000, 0)")?;
    shell(&of_deletion(revert), &live)?;
    assert_eq!(site.scenario.server().connect()?.value("SELECT COUNT(*) FROM shop.orders")?, "2001");

    let restore = restore.replace("--before-trx 20", &format!("--before-trx {id}"));
    shell(&restore, &live)?;
    // The machine need not have a user `mysql`.
    let user = shell("id -un", &live)?;
    shell(&chown.replace("mysql:mysql", user.trim()), &live)?;
    let start =
        start.replace("/srv", &folder.to_string_lossy()).replace("=mysql", &format!("={}", user.trim()));
    let mut command = site.setup.installation().program("mariadbd")?;
    command.args(start.split_whitespace().skip(1).filter(|word| *word != "&"));
    let second = Server::start_by(command)?;
    assert_eq!(second.connect()?.value("SELECT COUNT(*) FROM shop.orders")?, "2000");
    second.stop()?;

    std::fs::remove_dir_all(folder.join("restored"))?;
    shell(&restore, &live)?;
    shell(copy_back, &site.path("emptied"))?;
    site.check(&site.path("emptied"), &morning)
}
