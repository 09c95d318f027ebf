//! The token that `load` deploys: ERC-20's `transfer` and its event, and nothing else. A holder's address is its slot.

use alloy_primitives::{Address, Bytes, U256, keccak256};
use revm::bytecode::opcode::*;

/// The code that creates the token, and gives each holder more than it can spend.
pub fn creation_code(holders: &[Address]) -> Bytes {
    let runtime = runtime_code();
    let mut code = Vec::new();
    for holder in holders {
        code.extend([&[PUSH16][..], &[0xff; 16], &[PUSH20], holder.as_slice(), &[SSTORE]].concat());
    }
    // Returns the end of this code, which is the runtime code.
    code.extend([PUSH1, runtime.len() as u8, DUP1, DUP1, CODESIZE, SUB, PUSH0, CODECOPY, PUSH0, RETURN]);
    code.extend(runtime);
    code.into()
}

pub fn transfer(to: Address, amount: u64) -> Bytes {
    let selector = &keccak256("transfer(address,uint256)")[..4];
    [selector, to.into_word().as_slice(), &U256::from(amount).to_be_bytes::<32>()].concat().into()
}

fn runtime_code() -> Vec<u8> {
    const ENOUGH: u8 = 15;
    let event = keccak256("Transfer(address,address,uint256)");
    let steps: [&[u8]; 7] = [
        // The stack becomes: balance, amount. Jumps over the next step unless the balance is too low.
        &[CALLER, SLOAD, PUSH1, 0x24, CALLDATALOAD, DUP1, DUP3, LT, ISZERO, PUSH1, ENOUGH, JUMPI],
        &[PUSH0, PUSH0, REVERT],
        // Keeps the amount for the event, and takes it from the sender.
        &[JUMPDEST, DUP1, PUSH0, MSTORE, DUP1, SWAP2, SUB, CALLER, SSTORE],
        // Adds it to the recipient, whose address stays on the stack.
        &[PUSH1, 0x04, CALLDATALOAD, SWAP1, DUP2, SLOAD, ADD, DUP2, SSTORE],
        &[CALLER, PUSH32],
        event.as_slice(),
        &[PUSH1, 0x20, PUSH0, LOG3],
    ];
    let code = steps.concat();
    debug_assert_eq!(code[usize::from(ENOUGH)], JUMPDEST);
    code
}
