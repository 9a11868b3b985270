// Scores a binary against http-cache-tests: node run.mjs BINARY SUITE_FOLDER
import { spawn } from 'node:child_process'
import { mkdtempSync, writeFileSync } from 'node:fs'
import net from 'node:net'
import { tmpdir } from 'node:os'
import path from 'node:path'
import { text } from 'node:stream/consumers'

const [binary, suite] = process.argv.slice(2).map(name => path.resolve(name))
const folder = mkdtempSync(path.join(tmpdir(), 'minibar-conformance-'))
const children = []
process.on('exit', () => children.forEach(child => child.kill('SIGKILL')))

function start (command, args, env = {}) {
  const options = { cwd: suite, env: { ...process.env, ...env }, stdio: ['ignore', 'pipe', 'ignore'] }
  children.push(spawn(command, args, options))
  return children.at(-1)
}

const freePort = () => new Promise(resolve => {
  const probe = net.createServer().listen(0, '127.0.0.1', () => {
    const { port } = probe.address()
    probe.close(() => resolve(port))
  })
})

async function serve (port, ...command) {
  start(...command).stdout.resume()
  for (let tries = 0; tries < 300; tries++) {
    const open = await new Promise(resolve => {
      const socket = net.connect(port, '127.0.0.1', () => resolve(socket.end())).on('error', () => resolve())
    })
    if (open) return
    await new Promise(resolve => setTimeout(resolve, 100))
  }
  throw new Error(`${command[0]} did not start`)
}

// The suite's server would listen on every address.
const loopbackOnly = `import net from 'node:net'
  const listen = net.Server.prototype.listen
  net.Server.prototype.listen = function (port) { return listen.call(this, port, '127.0.0.1') }
  await import('./server/server.mjs')`
const [origin, redis] = [await freePort(), await freePort()]
await serve(origin, 'node', ['--input-type=module', '-e', loopbackOnly],
  { npm_config_protocol: 'http', npm_config_port: origin, npm_config_pidfile: path.join(folder, 'pid') })
await serve(redis, 'redis-server', ['--bind', '127.0.0.1', '--port', redis, '--save', '', '--dir', folder])

// Surrogate-Control is no HTTP standard, so its tests are not scored.
const suites = (await import(`${suite}/tests/index.mjs`)).default
const tests = suites.flatMap(one => one.tests).filter(test => !test.browser_only)

async function score (title, more) {
  const port = await freePort()
  const file = path.join(folder, `${port}.json`)
  writeFileSync(file, JSON.stringify({
    listen: `127.0.0.1:${port}`,
    admin: { listen: '127.0.0.1:0' },
    state_dir: folder,
    // Some tests make the origin fail on purpose, which must not shut it off for the others.
    upstreams: { suite: { url: `http://127.0.0.1:${origin}`, breaker: { failures: 1000 } } },
    routes: [{ upstream: 'suite', cache: { heuristic: true } }],
    ...more
  }))
  await serve(port, binary, ['run', '--config', file])
  const client = start('node', ['--no-warnings', 'cli.mjs'], { npm_config_base: `http://127.0.0.1:${port}`, npm_package_config_id: '' })
  const results = JSON.parse(await text(client.stdout))
  const passes = id => results[id] === true && (tests.find(test => test.id === id)?.depends_on ?? []).every(passes)
  for (const kind of ['required', 'optimal']) {
    const all = tests.filter(test => (test.kind ?? 'required') === kind)
    const failing = all.filter(test => !passes(test.id))
    console.log(`${title}: ${all.length - failing.length} of ${all.length} ${kind}`)
    failing.forEach(({ id }) => console.log(`  ${id}: ${results[id]?.[1] ?? 'a test that it depends on fails'}`))
  }
}

await Promise.all([score('Without Redis', {}), score('With Redis', { redis: { url: `redis://127.0.0.1:${redis}` } })])
process.exit()
