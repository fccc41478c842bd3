//! The folder of a local cluster: a subfolder for each node, and a record of the cluster's shape.

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::path::PathBuf;

use serde_json::{Value as Json, json};

use crate::base::durable;
use crate::cluster::BUS_PORT_OFFSET;
use crate::tools::admin::arguments::Up;
use crate::tools::admin::error::{Result, ensure, failure};

const RECORD: &str = "cluster.json";
const DEFAULT_SHAPE: Shape = Shape { masters: 3, replicas: 1, port: 7000 };

#[derive(Clone, Copy)]
pub struct Shape {
    pub masters: u16,
    /// For each master.
    pub replicas: u16,
    pub port: u16,
}

/// A cluster's folder, locked against a second `cluster up`.
pub struct Folder {
    pub path: PathBuf,
    pub shape: Shape,
    /// Whether the nodes were ever joined. From then on their roles and slots are their own business.
    pub is_created: bool,
    _lock: File,
}

impl Shape {
    pub fn ports(self) -> Range<u16> {
        self.port..self.port + self.masters * (self.replicas + 1)
    }

    fn fits(self) -> bool {
        let end = u64::from(self.port) + u64::from(self.masters) * (u64::from(self.replicas) + 1);
        self.masters > 0 && end + u64::from(BUS_PORT_OFFSET) <= 1 << 16
    }
}

impl Folder {
    pub fn open(arguments: &Up) -> Result<Self> {
        let path = arguments.dir.clone();
        let shown = arguments.dir.display();
        let lock = fs::create_dir_all(&path).and_then(|()| File::open(&path));
        let lock = lock.map_err(|error| failure!("cannot use the folder {shown}: {error}"))?;
        ensure!(lock.try_lock().is_ok(), "the cluster in {shown} is already running");

        let recorded = match fs::read(path.join(RECORD)) {
            Ok(bytes) => Some(parse_record(&bytes).ok_or_else(|| failure!("{shown}/{RECORD} is damaged"))?),
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            Err(error) => return Err(failure!("cannot read {shown}/{RECORD}: {error}")),
        };
        let (usual, is_created) = recorded.unwrap_or((DEFAULT_SHAPE, false));
        let choose = |option, given: Option<u16>, usual| {
            let agrees = recorded.is_none() || given.is_none_or(|given| given == usual);
            ensure!(
                agrees,
                "the cluster in {shown} has --{option} {usual}; remove it, or choose another --dir"
            );
            Ok(given.unwrap_or(usual))
        };
        let shape = Shape {
            masters: choose("masters", arguments.masters, usual.masters)?,
            replicas: choose("replicas", arguments.replicas, usual.replicas)?,
            port: choose("port", arguments.port, usual.port)?,
        };
        ensure!(
            shape.fits(),
            "--port {} is too high: each node also uses its port + {BUS_PORT_OFFSET}",
            shape.port
        );
        Ok(Self { path, shape, is_created, _lock: lock })
    }

    pub fn save(&self) -> Result {
        let Shape { masters, replicas, port } = self.shape;
        let record =
            json!({"masters": masters, "replicas": replicas, "port": port, "created": self.is_created});
        let path = self.path.join(RECORD);
        durable::replace_file(&path, format!("{record}\n").as_bytes())
            .map_err(|error| failure!("cannot write {}: {error}", path.display()))
    }
}

fn parse_record(bytes: &[u8]) -> Option<(Shape, bool)> {
    let record: Json = serde_json::from_slice(bytes).ok()?;
    let number = |field| u16::try_from(record.get(field)?.as_u64()?).ok();
    let shape = Shape { masters: number("masters")?, replicas: number("replicas")?, port: number("port")? };
    Some((shape, record.get("created")?.as_bool()?))
}
