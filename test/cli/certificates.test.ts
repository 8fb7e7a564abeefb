import { execFileSync } from 'node:child_process';
import {
  mkdirSync,
  mkdtempSync,
  readFileSync,
  renameSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { get as getHttps } from 'node:https';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { passphraseIn } from '../../src/cli/flags/identity.ts';
import { CertificateFiles } from '../../src/cli/serve/certificates.ts';
import { connect } from '../../src/http/index.ts';
import { get } from '../http3/support.ts';
import {
  makeCa,
  makeCertificate,
  makeClientCertificate,
  makePkcs12,
  writeCertificate,
} from '../support/certificates.ts';
import { ringstack, scratchFolder, serve } from '../support/programs.ts';
import { describeWith } from '../support/requirements.ts';
import '../support/seed.ts';

const scratch = scratchFolder();
const root = await makeCa();
const ca = root.pem;
const versions = await Promise.all(
  [0, 1, 2].map((at) => makeCertificate({ issuer: root, subject: `CN=${at}` })),
);

/** Each makes a request on a new connection, and resolves to the certificate's name. */
async function overQuic({ url }, options) {
  const client = await connect(url, { ca, ...options });
  const { status } = await get(client, '/file-1K').finally(() => client.close());
  expect(status).toBe(200);
  return client.connection.peerCertificates[0].subject.slice('CN='.length);
}

function overTcp({ url }) {
  return new Promise((resolve, reject) => {
    getHttps(`${url}/file-1K`, { ca, agent: false }, (response) => {
      const { CN } = response.socket.getPeerCertificate().subject;
      response
        .on('error', reject)
        .on('end', () => resolve(CN))
        .resume();
    }).on('error', reject);
  });
}

describe.each([
  ['one process', []],
  ['workers', ['--workers', '2']],
])('serve, with %s,', (_, flags) => {
  it('follows its certificate files under load, and fails no request', { timeout: 120_000 }, async () => {
    const folder = mkdtempSync(join(scratch, 'live-'));
    const link = (name, target) => {
      symlinkSync(target, join(folder, 'new'));
      renameSync(join(folder, 'new'), join(folder, name));
    };
    for (const [at, version] of versions.entries()) {
      mkdirSync(join(folder, `${at}`));
      writeCertificate(join(folder, `${at}`), version);
    }
    link('cert', '0/server.pem');
    link('data', '0');
    link('key', 'data/server.key');
    const server = await serve([
      '--cert',
      join(folder, 'cert'),
      '--key',
      join(folder, 'key'),
      '--alt-svc',
      ...flags,
    ]);
    const lasting = await connect(server.url, { ca });

    let isLoading = true;
    const [names, failures] = [[[], []], []];
    const load = [overQuic, overTcp].map(async (request, at) => {
      while (isLoading) names[at].push(await request(server).catch((error) => void failures.push(error)));
    });
    /** Enough connections in a row to have met every worker. */
    async function allShow(name) {
      const from = names.map(({ length }) => length);
      const latest = () => names.flatMap((list, at) => list.slice(from[at]).slice(-10));
      await expect.poll(latest).toEqual(Array(20).fill(name));
    }

    try {
      // As certbot does: one link, and then the other.
      link('cert', '1/server.pem');
      await server.prints(/old certificate stays in use: the private key does not match/, 'stderr');
      await allShow('0');
      link('data', '1');
      await allShow('1');

      writeFileSync(join(folder, '1/server.pem'), versions[1].cert.slice(0, 200));
      await server.prints(/old certificate stays in use: .*cut short/, 'stderr');
      await allShow('1');
      // As Kubernetes does: a folder's link.
      link('cert', 'data/server.pem');
      link('data', '2');
      await allShow('2');
    } finally {
      isLoading = false;
      await Promise.all(load);
    }
    expect(failures).toEqual([]);
    expect((await get(lasting, '/file-1K')).status).toBe(200);
    lasting.close();
  });
});

describeWith({ programs: ['openssl'] }, 'serve, on a folder that Kubernetes mounts,', () => {
  /** QUIC takes it, but node:tls refuses a signature by SHA-1. */
  function weakCertificate(folder) {
    const openssl = (line) => execFileSync('openssl', line.split(' '), { cwd: folder, stdio: 'pipe' });
    openssl(
      'req -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout other.key -out csr -subj /CN=weak',
    );
    openssl('x509 -req -in csr -CA server.pem -CAkey server.key -sha1 -days 2 -out other.pem');
  }

  it.each([[[]], [['--workers', '1']]])(
    'takes a renewal only if TCP can use every certificate, with %j',
    async (flags) => {
      const mount = mkdtempSync(join(scratch, 'mount-'));
      const publish = (at, spoil) => {
        const folder = join(mount, `..${at}`);
        mkdirSync(folder);
        for (const name of ['server', 'other']) writeCertificate(folder, versions[at], name);
        spoil?.(folder);
        symlinkSync(`..${at}`, join(mount, '..data_tmp'));
        renameSync(join(mount, '..data_tmp'), join(mount, '..data'));
        rmSync(join(mount, `..${at - 1}`), { recursive: true, force: true });
      };
      publish(0);
      const files = ['server.pem', 'server.key', 'other.pem', 'other.key'].flatMap((name) => {
        symlinkSync(`..data/${name}`, join(mount, name));
        return [name.endsWith('pem') ? '--cert' : '--key', join(mount, name)];
      });
      const server = await serve([...files, '--alt-svc', ...flags]);
      const names = () => Promise.all([overQuic(server), overTcp(server)]);

      publish(1, weakCertificate);
      await server.prints(
        /old certificate stays in use: the TCP port cannot use .*CN=weak.*too weak/,
        'stderr',
      );
      expect(await names()).toEqual(['0', '0']);
      publish(2);
      await expect.poll(names).toEqual(['2', '2']);
      expect(server.stderr).not.toMatch(/worker|Warning/);
    },
  );
});

it('serve says which of several certificates is at fault', () => {
  const [good, bad] = ['good', 'bad'].map((name, at) => writeCertificate(scratch, versions[at], name));
  const flags = { cert: [good.cert, bad.cert], key: [good.key, good.key] };
  expect(() => new CertificateFiles(flags)).toThrow(`${bad.cert}: the private key does not match`);
});

it('serve chooses among several --cert by name', async () => {
  const other = await makeCertificate({ issuer: root, subject: 'CN=other', names: ['other.test'] });
  const files = [versions[0], other].map((made, at) => writeCertificate(scratch, made, `several-${at}`));
  const server = await serve(files.flatMap(({ cert, key }) => ['--cert', cert, '--key', key]));
  expect([await overQuic(server), await overQuic(server, { servername: 'other.test' })]).toEqual([
    '0',
    'other',
  ]);
});

describeWith({ programs: ['openssl'] }, '--pfx and --passphrase-file', () => {
  it('serve both roles, with --client-ca, and show no secret', async () => {
    const write = (name, content) => (writeFileSync(join(scratch, name), content), join(scratch, name));
    const identity = (name, made) => ['--pfx', write(name, makePkcs12(made, 'open sesame'))];
    const passphrase = ['--passphrase-file', write('passphrase', 'open sesame\r\n')];
    const caFile = write('ca.pem', ca);
    const server = await serve([
      ...identity('server.p12', versions[0]),
      ...passphrase,
      '--client-ca',
      caFile,
    ]);
    const download = (...flags) =>
      ringstack(['get', `${server.url}/file-1K`, '--discard', '--cacert', caFile, ...flags]);
    const alice = identity('alice.p12', await makeClientCertificate(root, 'alice'));

    await Promise.all([
      download(...alice, ...passphrase, '--groups', 'X25519MLKEM768').succeeds(),
      download().failsWith(/certificate_required/),
      download(...alice, '--passphrase-file', write('wrong', 'sesame')).failsWith(
        /: pfx is encrypted, and the passphrase is wrong.\n/,
      ),
    ]);
    expect(server.stdout + server.stderr + readFileSync(`/proc/${server.child.pid}/cmdline`)).not.toMatch(
      /sesame|self-signed/,
    );
  });
});

describe('a passphrase file', () => {
  const utf16 = (text) => Buffer.from(text, 'utf16le');
  it.each([
    ['as it is', Buffer.from(' pä ss ')],
    ['with a mark, CRLF and a second line', Buffer.from('\ufeff pä ss \r\nnote\r\n')],
    ['in UTF-16', utf16('\ufeff pä ss \r\n')],
    ['in big-endian UTF-16 with no mark', utf16(' pä ss \n').swap16()],
  ])('is read %s', (_, bytes) => expect(passphraseIn(bytes, 'file')).toBe(' pä ss '));

  it('gives one line, or an error that shows none of it', () => {
    const read = (bytes) => {
      try {
        return passphraseIn(Buffer.from(bytes), 'file');
      } catch (error) {
        expect(error.message).toBe('--passphrase-file file is not UTF-8. Save it as that.');
        return '';
      }
    };
    fc.assert(fc.property(fc.uint8Array(), (bytes) => !/[\r\n]/.test(read(bytes))));
  });
});
