//! What the snapshot file of a `compact` store says of its eras.

use super::bytes::{Input, Output};
use super::run::Run;

#[derive(Clone)]
pub struct Eras {
    /// The oldest era's index, first group, length, buckets and start.
    pub plan: [u64; 5],
    pub peaks: Vec<[u8; 32]>,
    pub ended: u64,
    /// The waiting group's count, first and last height, and its root.
    pub waiting: Vec<([u64; 3], [u8; 32])>,
    pub sections: Vec<EraSection>,
}

#[derive(Clone)]
pub struct EraSection {
    /// How many of the file's runs come before it.
    pub runs_before: usize,
    pub groups: u64,
    pub directory_root: [u8; 32],
}

impl Eras {
    pub(super) fn parse_start(head: &mut Input<'_>) -> Self {
        let plan = [(); 5].map(|()| head.var());
        Self {
            plan,
            peaks: (0..plan[0].count_ones()).map(|_| head.array()).collect(),
            ended: head.var(),
            waiting: head.list(|head| ([(); 3].map(|()| head.var()), head.array())),
            sections: Vec::new(),
        }
    }

    pub(super) fn parse_runs(&mut self, input: &mut Input<'_>) -> Vec<Run> {
        let mut runs = Vec::new();
        for number in 0..=self.ended {
            let mut section = input.section();
            let mut groups = section.var();
            self.sections.push(EraSection { runs_before: runs.len(), groups, directory_root: section.array() });
            if self.plan[0] + number > 0 && number < self.ended {
                runs.push(Run::parse(input));
            }
            while groups > 0 {
                let run = Run::parse(input);
                groups -= run.seals.len() as u64;
                runs.push(run);
            }
        }
        runs
    }

    pub(super) fn encode_start(&self, head: &mut Output) {
        head.vars(&self.plan).bytes(self.peaks.as_flattened()).vars(&[self.ended, self.waiting.len() as u64]);
        self.waiting.iter().for_each(|(numbers, root)| _ = head.vars(numbers).bytes(root));
    }

    pub(super) fn encode_runs(&self, runs: &[Run], out: &mut Output) {
        for at in 0..=runs.len() {
            for era in self.sections.iter().filter(|era| era.runs_before.min(runs.len()) == at) {
                out.section(&Output::default().var(era.groups).bytes(&era.directory_root).0);
            }
            runs.get(at).into_iter().for_each(|run| run.encode(out));
        }
    }
}
