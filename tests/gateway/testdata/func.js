// A function as Fn's users write them, on npm's FDK.
const fdk = require('@fnproject/fdk')

fdk.handle((input, ctx) => {
  if (input.fail) throw new Error('asked to fail')
  const http = ctx.httpGateway
  if (http.method) {
    http.statusCode = 201
    http.setResponseHeader('X-Reply', 'made')
  }
  return {
    message: 'Hello ' + (input.name || 'World'),
    call: ctx.callID,
    app: ctx.appName,
    fn: ctx.fnName,
    memory: ctx.memory,
    greeting: ctx.config.GREETING,
    hasDeadline: ctx.deadline > new Date(),
    method: http.method,
    url: http.requestURL,
    asked: http.getHeader('X-Ask')
  }
})
