//! `debug_traceTransaction` and `debug_traceCall`, with geth's `callTracer` and `prestateTracer`.

use alloy_evm::{EvmEnv, FromRecoveredTx};
use alloy_primitives::B256;
use alloy_rpc_types_eth::state::EvmOverrides;
use alloy_rpc_types_trace::geth::{GethDebugTracingCallOptions, GethDebugTracingOptions, GethTrace};
use colestore::evm::Database;
use revm::context::{ContextError, ContextTr, TxEnv};
use revm::interpreter::{CallInputs, CallOutcome, CreateInputs, CreateOutcome};
use revm::{ExecuteCommitEvm, ExecuteEvm, InspectEvm, Inspector};
use revm_inspectors::tracing::DebugInspector;

use super::call::{Purpose, refusal};
use super::error::{Error, MAX_REPLY_BYTES, Result};
use super::{Api, Params, shapes, wait};
use crate::chain::rules;

/// What one call adds to a trace, beside its input and output.
const BYTES_PER_CALL: usize = 512;

impl Api {
    /// Runs the transaction's block again, on its parent's state, as far as the transaction.
    pub(super) fn trace_transaction(&self, hash: B256, options: Option<GethDebugTracingOptions>) -> Result<GethTrace> {
        let tracer = tracer(options.unwrap_or_default())?;
        let found = wait(self.chain.history.transaction(hash, self.chain.height()))?;
        let (record, position) = found.ok_or_else(|| Error::refused("transaction not found"))?;
        let header = record.block.header();
        let parent = self.chain.head().state.at(header.number - 1)?;
        let mut database = Database::new(&parent).with_code_cache(&self.chain.code);
        database.set_block_hash(header.number - 1, header.parent_hash);

        let transaction = |at| shapes::signed(&record, at).map(|tx| TxEnv::from_recovered_tx(&tx, record.senders[at]));
        let env = rules::evm_env(self.chain.id, header);
        let mut evm = rules::evm(env.clone(), database);
        for earlier in 0..position {
            evm.transact_commit(transaction(earlier)?)?;
        }
        trace(tracer, env, std::mem::replace(evm.ctx.db_mut(), Database::new(&parent)), transaction(position)?)
    }

    pub(super) fn trace_call(&self, params: &Params) -> Result<GethTrace> {
        let options: GethDebugTracingCallOptions = params.get::<Option<_>>(2)?.unwrap_or_default();
        if options.tx_index.is_some() {
            return Err(Error::invalid_params("txIndex is not supported"));
        }
        let overrides = EvmOverrides::new(options.state_overrides, options.block_overrides.map(Box::new));
        let call = self.prepare_call(params, overrides, Purpose::Read)?;
        trace(tracer(options.tracing_options)?, call.env.clone(), call.database()?, call.transaction.clone())
    }
}

fn tracer(options: GethDebugTracingOptions) -> Result<DebugInspector> {
    if !options.tracer.as_ref().is_some_and(|name| ["callTracer", "prestateTracer"].contains(&name.as_str())) {
        return Err(Error::invalid_params("give `tracer` as callTracer or prestateTracer; no other is supported"));
    }
    DebugInspector::new(options).map_err(|error| Error::invalid_params(error.to_string()))
}

fn trace(mut tracer: DebugInspector, env: EvmEnv, database: Database<'_>, transaction: TxEnv) -> Result<GethTrace> {
    let mut evm = rules::evm(env.clone(), database).with_inspector((SizeLimit::default(), &mut tracer));
    let outcome = match evm.inspector.1 {
        // This one needs only the state that the transaction has touched.
        DebugInspector::PreStateTracer(..) => evm.transact(transaction.clone()),
        _ => evm.inspect_tx(transaction.clone()),
    };
    if evm.inspector.0.bytes > MAX_REPLY_BYTES {
        return Err(Error::too_big());
    }
    Ok(evm.inspector.1.get_result(None, &transaction, &env.block_env, &outcome.map_err(refusal)?, evm.ctx.db_mut())?)
}

/// Ends a run once its trace is too large for a reply. One transaction can pass gigabytes to its calls.
#[derive(Default)]
struct SizeLimit {
    bytes: usize,
}

impl SizeLimit {
    fn count(&mut self, context: &mut impl ContextTr, data_bytes: usize) {
        self.bytes += BYTES_PER_CALL + 2 * data_bytes;
        if self.bytes > MAX_REPLY_BYTES {
            *context.error() = Err(ContextError::Custom("the trace is too large".to_owned()));
        }
    }
}

impl<C: ContextTr> Inspector<C> for SizeLimit {
    fn call_end(&mut self, context: &mut C, inputs: &CallInputs, outcome: &mut CallOutcome) {
        self.count(context, inputs.input.len() + outcome.output().len());
    }

    fn create_end(&mut self, context: &mut C, inputs: &CreateInputs, outcome: &mut CreateOutcome) {
        self.count(context, inputs.init_code().len() + outcome.output().len());
    }
}
