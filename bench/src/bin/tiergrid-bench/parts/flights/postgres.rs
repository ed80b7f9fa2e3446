//! The flights in PostgreSQL: a `jsonb` column with expression indexes, `COPY`, and prepared statements.

use std::net::SocketAddr;
use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::process::Command;

use anyhow::{Context, Result};
use bytes::Bytes;
use futures_util::SinkExt;
use futures_util::future::try_join_all;
use tempfile::TempDir;
use tokio_postgres::{Client, NoTls, Row, Statement};

use super::{Answer, Database, LOADERS, QUICK_MINUTES, Query};
use crate::options::Options;
use crate::processes::{Process, Server, free_addresses, output_of, retry};

/// As much memory as the node has. JIT compilation only costs time on queries this short.
const SETTINGS: [&str; 5] = [
    "shared_buffers=1GB",
    "max_wal_size=4GB",
    "maintenance_work_mem=256MB",
    "jit=off",
    "unix_socket_directories=",
];
const INDEXES: [&str; 4] = [
    "(doc->>'carrier')",
    "((doc->>'dep_delay')::int8)",
    "(doc->>'origin'), (doc->>'dest')",
    "(doc->>'tailnum')",
];

pub struct Postgres {
    server: Server,
    address: SocketAddr,
    dir: TempDir,
}

pub struct Connection {
    client: Client,
    statements: [Statement; 4],
}

/// Debian keeps the server's programs off the path.
fn program(name: &str) -> PathBuf {
    let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    versions
        .map(|dir| dir.path().join("bin").join(name))
        .filter(|path| path.exists())
        .max()
        .unwrap_or(name.into())
}

/// PostgreSQL refuses to run as root, so root hands the directory to `nobody`.
fn command(name: &str, dir: &Path) -> Result<Command> {
    const NOBODY: u32 = 65534;
    let mut command = Command::new(program(name));
    command.current_dir("/").arg("-D").arg(dir.join("data"));
    if Path::new("/proc/self").metadata()?.uid() == 0 {
        chown(dir, Some(NOBODY), Some(NOBODY))?;
        command.uid(NOBODY).gid(NOBODY);
    }
    Ok(command)
}

impl Postgres {
    pub async fn start(options: &Options) -> Result<Self> {
        let dir = options.scratch()?;
        let address = free_addresses(1)?[0].client;
        let mut create = command("initdb", dir.path())?;
        create.args(["--username=bench", "--auth=trust", "--locale=C", "--encoding=UTF8", "--no-sync"]);
        output_of(create).await.context("as root, give an --output that every user can reach")?;
        let mut serve = command("postgres", dir.path())?;
        serve.args(["-h", "127.0.0.1", "-p", &address.port().to_string()]);
        serve.args(["-N", &(options.connections + 20).to_string()]);
        serve.args(SETTINGS.iter().flat_map(|setting| ["-c", setting]));
        let server = Server::spawn(serve, &dir.path().join("log"))?;
        let postgres = Self { server, address, dir };
        let table =
            "CREATE TABLE flights (id int8 GENERATED ALWAYS AS IDENTITY PRIMARY KEY, doc jsonb NOT NULL)";
        retry("PostgreSQL", async || postgres.client().await).await?.batch_execute(table).await?;
        Ok(postgres)
    }

    async fn client(&self) -> Result<Client> {
        let settings = format!("host=127.0.0.1 port={} user=bench dbname=postgres", self.address.port());
        let (client, connection) = tokio_postgres::connect(&settings, NoTls).await?;
        tokio::spawn(connection);
        Ok(client)
    }
}

impl Drop for Postgres {
    /// After kill -9 it would leave its shared memory behind.
    fn drop(&mut self) {
        if let Ok(mut stop) = command("pg_ctl", self.dir.path()) {
            let _ = stop.args(["stop", "--mode=immediate"]).output();
        }
    }
}

impl Database for Postgres {
    type Connection = Connection;

    fn processes(&self) -> Vec<Process> {
        vec![self.server.process()]
    }

    async fn load(&self, chunks: &[String]) -> Result<()> {
        let copy = async |loader: usize| {
            let client = self.client().await?;
            let mut sink = pin!(client.copy_in("COPY flights (doc) FROM STDIN").await?);
            for chunk in chunks.iter().skip(loader).step_by(LOADERS) {
                sink.send(Bytes::from(chunk.replace('\\', r"\\"))).await?;
            }
            anyhow::Ok(sink.finish().await?)
        };
        try_join_all((0..LOADERS).map(copy)).await?;
        let index = async |fields: &str| {
            anyhow::Ok(
                self.client().await?.batch_execute(&format!("CREATE INDEX ON flights ({fields})")).await?,
            )
        };
        try_join_all(INDEXES.map(index)).await.map(drop)
    }

    async fn prepare(&self) -> Result<()> {
        Ok(self.client().await?.batch_execute("VACUUM ANALYZE flights").await?)
    }

    async fn connect(&self) -> Result<Connection> {
        let client = self.client().await?;
        let prepare = async |query: &str| client.prepare(query).await;
        let statements = [
            prepare("SELECT doc::text FROM flights WHERE doc->>'tailnum' = $1").await?,
            prepare(
                "SELECT doc::text FROM flights WHERE (doc->>'dep_delay')::int8 BETWEEN $1 AND $2
                 ORDER BY (doc->>'dep_delay')::int8",
            )
            .await?,
            prepare("SELECT count(*) FROM flights WHERE (doc->>'distance')::int8 > $1 AND (doc->>'air_time')::int8 < $2")
                .await?,
            prepare("SELECT doc->>'carrier', count(*), avg((doc->>'arr_delay')::int4)::float8 FROM flights GROUP BY 1 ORDER BY 1")
                .await?,
        ];
        Ok(Connection { client, statements })
    }

    async fn ask(&self, connection: &Connection, query: &Query) -> Result<Answer> {
        let Connection { client, statements: [plane, delayed, quick, carriers] } = connection;
        let documents =
            |rows: Vec<Row>| Answer::of_documents(rows.iter().map(|row| row.get::<_, &str>(0).as_bytes()));
        match query {
            Query::Plane(name) => documents(client.query(plane, &[name]).await?),
            Query::Delayed(least, most) => documents(client.query(delayed, &[least, most]).await?),
            Query::Quick(distance) => {
                Ok(Answer::Count(client.query_one(quick, &[distance, &QUICK_MINUTES]).await?.get(0)))
            }
            Query::Carriers => {
                let rows = client.query(carriers, &[]).await?;
                Ok(Answer::of_carriers(rows.iter().map(|row| (row.get(0), row.get(1), row.get(2)))))
            }
        }
    }
}
