/** Browsers that can reach one loopback server, and nothing else: they resolve no name and fetch no update. */
import { spawn } from 'node:child_process';
import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { chromium } from 'playwright-core';
import { onTestFinished } from 'vitest';

/** One of `flags` replaces a usual flag of the same name. */
export async function launchChromium({ url, spkiHash }, flags = []) {
  const args = [
    `--origin-to-force-quic-on=${new URL(url).host}`,
    `--ignore-certificate-errors-spki-list=${spkiHash}`,
    '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
    '--disable-background-networking',
    '--no-proxy-server',
    ...flags,
  ];
  const browser = await chromium.launch({ executablePath: '/usr/bin/chromium', args });
  onTestFinished(() => browser.close());
  return browser;
}

const QUIET_FIREFOX = {
  'network.dns.disabled': true,
  'network.trr.mode': 5,
  'network.proxy.type': 0,
  'network.captive-portal-service.enabled': false,
  'network.connectivity-service.enabled': false,
  'app.normandy.enabled': false,
  'app.update.enabled': false,
  'browser.newtabpage.enabled': false,
  'browser.region.update.enabled': false,
  'browser.safebrowsing.malware.enabled': false,
  'browser.safebrowsing.phishing.enabled': false,
  'browser.startup.homepage_override.mstone': 'ignore',
  'datareporting.healthreport.uploadEnabled': false,
  'datareporting.policy.dataSubmissionEnabled': false,
  'dom.push.connection.enabled': false,
  'extensions.update.enabled': false,
  'media.gmp-manager.updateEnabled': false,
  'termsofuse.bypassNotification': true,
};
const SHA_256 = 'OID.2.16.840.1.101.3.4.2.1';

/** Playwright cannot drive Debian's Firefox, so the page has to report for itself. */
export function openInFirefox({ url, cert, address }, more = {}) {
  const profile = mkdtempSync(join(tmpdir(), 'ringstack-firefox-'));
  const preferences = {
    ...QUIET_FIREFOX,
    ...more,
    'network.http.http3.disable_when_third_party_roots_found': false,
    'network.http.http3.alt-svc-mapping-for-testing': `${address.address};h3=:${address.port}`,
  };
  const lines = Object.entries(preferences).map(
    ([name, value]) => `user_pref("${name}", ${JSON.stringify(value)});\n`,
  );
  writeFileSync(join(profile, 'user.js'), lines.join(''));
  const exception = [`${new URL(url).host}:`, SHA_256, new X509Certificate(cert).fingerprint256, '\n'];
  writeFileSync(join(profile, 'cert_override.txt'), exception.join('\t'));
  const firefox = spawn('firefox-esr', ['--headless', '--no-remote', '--profile', profile, url], {
    env: { ...process.env, HOME: profile, MOZ_CRASHREPORTER_DISABLE: '1' },
    stdio: 'ignore',
    detached: true,
  });
  const exited = once(firefox, 'exit');
  onTestFinished(async () => {
    if (firefox.exitCode === null) process.kill(-firefox.pid, 'SIGKILL');
    await exited;
    rmSync(profile, { recursive: true, force: true, maxRetries: 5 });
  });
}
