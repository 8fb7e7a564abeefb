import { createHash } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { secretFrom, readSecretFile } from '../../src/cli/flags/fleet.ts';
import { ringstack, scratchFolder, serve, start } from '../support/programs.ts';
import { describeWith } from '../support/requirements.ts';

const path = join(scratchFolder(), 'secret');
const secret = createHash('sha512').update('ringstack').digest();
const hex = secret.toString('hex');
const base64 = secret.toString('base64');
const utf16 = (text) => Buffer.from(text, 'utf16le');

describe('--secret-file', () => {
  it.each([
    ['raw bytes', secret],
    ['hex', hex],
    ['hex in capitals, with a BOM and CRLF', `\ufeff${hex.toUpperCase()}\r\n`],
    ['hex as xxd wraps it', hex.replace(/.{60}/g, '$&\n')],
    ['base64 as openssl wraps it', `${base64.replace(/.{64}/, '$&\n')}\n`],
    ['base64url', secret.toString('base64url')],
    ['UTF-16LE with a BOM', utf16(`\ufeff${hex}\r\n`)],
    ['UTF-16BE', utf16(base64).swap16()],
  ])('reads %s', (_, content) => {
    writeFileSync(path, content);
    expect(readSecretFile(path)).toEqual(secret);
  });

  it.each([
    ['', 'is too short: it holds 0 bytes, and a secret needs 32'],
    [secret.subarray(0, 31), 'is too short: it holds 31 bytes, and'],
    [`${hex.slice(0, 32)}\n`, 'is too short: it holds 16 bytes once decoded'],
    [`${hex}\n${hex}\n`, 'seems to hold several secrets'],
    [`SECRET=${hex}`, 'is text, but neither hex nor base64'],
    [hex.slice(1), 'is text, but neither hex nor base64'],
    [`my secret\n${hex}`, 'is text, but neither hex nor base64'],
    ['correct horse battery staple and some more words to make it long', 'is text, but neither'],
    [Buffer.alloc(70_000), 'is over 64 KiB'],
  ])('refuses a file by name (%#)', (content, problem) => {
    writeFileSync(path, content);
    expect(() => readSecretFile(path)).toThrow(`--secret-file ${path} ${problem}`);
  });

  it.each([
    [{ encryptServerId: true, serverId: 1 }, '--encrypt-server-id needs --server-id and --secret-file.'],
    [{ serverIdConfig: 1 }, '--server-id-config needs --server-id.'],
    [{ secretFile: ['a', 'b', 'c'] }, '--secret-file can be given twice at most.'],
    [{ secretFile: ['/nonexistent'] }, 'cannot read --secret-file /nonexistent: no such file'],
  ])('refuses %j', (flags, message) => expect(() => secretFrom(flags)).toThrow(message));

  it('is in nothing that the server prints', async () => {
    writeFileSync(path, hex);
    const server = await serve(['--secret-file', path, '--server-id', 7, '--encrypt-server-id', '--stats']);
    await ringstack(['get', '--insecure', '--discard', `${server.url}/file-1K`]).succeeds();
    const { stdout, stderr } = await server.stop();
    expect(stdout).toContain('"accepted":1');
    for (const form of [hex, base64, secret.join()]) expect(stdout + stderr).not.toContain(form.slice(0, 12));
  });
});

describeWith({ programs: ['openssl'] }, 'balancer-key', () => {
  it('prints what HKDF gives', async () => {
    writeFileSync(path, secret);
    const settings = ['digest:SHA256', `hexkey:${hex}`, 'info:ringstack connection ID'];
    const kdf = ['openssl', 'kdf', '-keylen', 16, ...settings.flatMap((each) => ['-kdfopt', each]), 'HKDF'];
    const expected = (await start(kdf).succeeds()).stdout.trim().replaceAll(':', '').toLowerCase();
    expect((await ringstack(['balancer-key', path]).succeeds()).stdout).toBe(`${expected}\n`);
  });
});
